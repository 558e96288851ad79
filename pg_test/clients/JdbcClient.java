import java.sql.BatchUpdateException;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.SQLWarning;
import java.sql.Statement;

/** Runs one scenario against a JDBC URL with a job tag, and prints what came of it. */
public final class JdbcClient {
    /** Past the driver's switch to a named statement, and the server's to a generic plan. */
    private static final int REPEATS = 20;

    private JdbcClient() {}

    /** Takes the URL, the scenario and then the jobs. Prints one line for each job. */
    public static void main(String[] arguments) throws SQLException {
        try (Connection connection = DriverManager.getConnection(arguments[0])) {
            connection.setAutoCommit(false);
            for (int job = 2; job < arguments.length; job++) {
                String comment = " /*job='" + arguments[job] + "'*/";
                try {
                    System.out.println(run(connection, arguments[1], comment));
                    connection.commit();
                } catch (SQLException error) {
                    boolean inBatch = error instanceof BatchUpdateException;
                    SQLException cause = inBatch ? error.getNextException() : error;
                    System.out.println(
                            cause.getSQLState() + " " + cause.getMessage().split("\n")[0]);
                    connection.rollback();
                }
            }
        }
    }

    private static String run(Connection connection, String scenario, String comment)
            throws SQLException {
        switch (scenario) {
            case "prepared":
                return prepared(connection, comment);
            case "batch":
                return batch(connection, comment);
            case "fetch":
                return fetch(connection, comment);
            default:
                throw new IllegalArgumentException("unknown scenario " + scenario);
        }
    }

    private static String prepared(Connection connection, String comment) throws SQLException {
        try (PreparedStatement statement = connection.prepareStatement("SELECT ? * 2" + comment)) {
            long sum = 0;
            int warned = 0;
            for (int n = 1; n <= REPEATS; n++) {
                statement.setInt(1, n);
                sum += sum(statement.executeQuery());
                warned += warnings(statement);
            }
            return "sum " + sum + ", warnings " + warned;
        }
    }

    private static String batch(Connection connection, String comment) throws SQLException {
        String insert = "INSERT INTO items VALUES (?)" + comment;
        try (PreparedStatement statement = connection.prepareStatement(insert)) {
            for (int n = 1; n <= REPEATS; n++) {
                statement.setInt(1, n);
                statement.addBatch();
            }
            int inserted = statement.executeBatch().length;
            return "inserted " + inserted + ", warnings " + warnings(statement);
        }
    }

    private static String fetch(Connection connection, String comment) throws SQLException {
        String query = "SELECT generate_series(1, 1000)" + comment;
        try (PreparedStatement statement = connection.prepareStatement(query)) {
            statement.setFetchSize(30);
            return "sum " + sum(statement.executeQuery()) + ", warnings " + warnings(statement);
        }
    }

    private static long sum(ResultSet rows) throws SQLException {
        try (rows) {
            long sum = 0;
            while (rows.next()) {
                sum += rows.getLong(1);
            }
            return sum;
        }
    }

    private static int warnings(Statement statement) throws SQLException {
        int count = 0;
        for (SQLWarning one = statement.getWarnings(); one != null; one = one.getNextWarning()) {
            count++;
        }
        return count;
    }
}
