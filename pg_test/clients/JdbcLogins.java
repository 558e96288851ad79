import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.List;

/** Opens one connection for each application name, keeps them all, and prints what came of each. */
public final class JdbcLogins {
    private JdbcLogins() {}

    /** Takes the URL and then the names. */
    public static void main(String[] arguments) throws SQLException {
        List<Connection> open = new ArrayList<>();
        for (int name = 1; name < arguments.length; name++) {
            try {
                open.add(DriverManager.getConnection(arguments[0] + "&ApplicationName=" + arguments[name]));
                System.out.println("open");
            } catch (SQLException error) {
                System.out.println(error.getSQLState());
            }
        }
        for (Connection connection : open) {
            connection.close();
        }
    }
}
