//! Reaching a server as psql does, and reading its rows.

mod libpq;
mod row;

pub use libpq::Connection;
pub use row::{Row, scalar_text};

use anyhow::{Context, Result, bail};
use clap::ArgAction;
use libpq::Failure;
use serde::de::DeserializeOwned;

#[derive(Clone, clap::Args)]
#[command(after_help = "It connects as psql does, with the PG* variables and ~/.pgpass.")]
pub struct Address {
    /// Database name, URL or connection string
    #[arg(value_name = "DATABASE")]
    database: Option<String>,
    /// Another way to give DATABASE
    #[arg(short, long, conflicts_with = "database")]
    dbname: Option<String>,
    /// Host, or directory of the socket
    #[arg(short, long)]
    host: Option<String>,
    /// Port
    #[arg(short, long)]
    port: Option<String>,
    /// User
    #[arg(short = 'U', long)]
    username: Option<String>,
    /// Never ask for a password
    #[arg(short = 'w', long)]
    no_password: bool,
    /// Print help
    #[arg(short = '?', long, action = ArgAction::Help)]
    help: Option<bool>,
    /// As typed at the prompt, and kept for reconnecting.
    #[arg(skip)]
    password: Option<String>,
}

impl Address {
    /// Asks on the terminal if the server wants a password that libpq does not have.
    pub fn connect_asking(&mut self) -> Result<Connection> {
        match self.open() {
            Err(Failure { needs_password: true, message }) if !self.no_password => {
                self.password = Some(rpassword::prompt_password("Password: ").context(message)?);
                self.connect()
            }
            Err(failure) => bail!(failure.message),
            Ok(connection) => Ok(connection),
        }
    }

    pub fn connect(&self) -> Result<Connection> {
        self.open().or_else(|failure| bail!(failure.message))
    }

    fn open(&self) -> Result<Connection, Failure> {
        // Of equal keywords the last wins, and `dbname` may hold any of them.
        let parameters = [
            ("fallback_application_name", Some("traffic-control")),
            ("connect_timeout", std::env::var_os("PGCONNECT_TIMEOUT").is_none().then_some("10")),
            // So that a server that has vanished is given up for its successor.
            ("keepalives_idle", Some("5")),
            ("keepalives_interval", Some("2")),
            ("tcp_user_timeout", Some("15000")),
            ("host", self.host.as_deref()),
            ("port", self.port.as_deref()),
            ("user", self.username.as_deref()),
            ("password", self.password.as_deref()),
            ("dbname", self.dbname.as_deref().or(self.database.as_deref())),
            ("client_encoding", Some("UTF8")),
        ];
        Connection::open(parameters.into_iter().filter_map(|(key, value)| Some((key, value?))))
    }
}

/// Runs a query whose one value is JSON.
///
/// Its settings last only as long as it does, so a pooler cannot pass them to another client.
pub fn query<T: DeserializeOwned>(connection: &Connection, sql: &str) -> Result<T> {
    let mut settings = vec![
        "search_path = pg_catalog",
        "jit = off",
        "client_min_messages = warning",
        "statement_timeout = '30s'",
    ];
    if connection.parameter(c"is_superuser") == "on" {
        settings.push("traffic_control.bypass = on");
    }
    let settings: String = settings.iter().map(|set| format!("SET LOCAL {set}; ")).collect();
    let value = connection.value(&(settings + sql))?;
    Ok(serde_json::from_str(value.as_deref().unwrap_or("null"))?)
}

/// Runs a query with [`query`], and gives its rows.
pub fn rows(connection: &Connection, sql: &str) -> Result<Vec<Row>> {
    query(connection, &format!("SELECT coalesce(json_agg(v), '[]') FROM ({sql}) v"))
}
