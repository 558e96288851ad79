//! `traffic-control`: watches and steers a Postgres server that has the extension.

mod check;
mod difference;
mod publish;
mod report;
mod server;
mod text;
mod top;

use clap::{Parser, Subcommand};
use std::io::{self, ErrorKind};
use std::process::ExitCode;

/// Watches and steers a Postgres server that has traffic_control
///
/// The exit status is 0 for success, 1 for a policy that is at fault or was declined, and 2 for any
/// other trouble.
#[derive(Parser)]
#[command(name = "traffic-control", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

// As in psql, `-h` is the host.
#[derive(Subcommand)]
enum Command {
    /// Show who is using the server, and limit them with a key
    ///
    /// Usage is in percent of all CPUs: NOW for five seconds, and 5MIN for five minutes. A statement
    /// counts once under each kind. A full bar of a sparkline is the whole server. Among the budgets,
    /// RUN (without those paused) and QUEUE are statements now, and the other counts are totals. Among the statements, a key
    /// acts on the query, not on that one process.
    ///
    /// A change calls throttle(), with a name such as low:query_id=42. To make it everywhere, connect
    /// to the database that traffic_control.policy_database names.
    ///
    /// The library of 0.1.0 has no priorities, so there select a statement and set limits with s.
    ///
    /// The object of --json has server, at, standby, alerts and status, and the rows of usage, budgets,
    /// guards, activity, events (the last 100, newest first), throttles, pools, incidents (the open
    /// ones) and lock_waits. A view that the server lacks is left out, and a query_id is a string.
    #[command(disable_help_flag = true)]
    Top(top::Options),
    /// Tell what happened: a timeline, the culprits, who was harmed, and what to do next
    ///
    /// It reads the server's history, by default of the last day, and needs pg_monitor. Times are in
    /// the server's time zone, or in PGTZ.
    #[command(disable_help_flag = true)]
    Report(report::Options),
    /// Check policy files, with no server
    ///
    /// Each mistake is printed as FILE:LINE:COLUMN: error: and its cause. It cannot know a server's
    /// users, custom metrics or other budgets; the SQL function validate_policy does.
    Check(check::Options),
    /// Show how a policy file differs from what is published, then publish it
    ///
    /// Connect to the primary as a superuser, in the database that traffic_control.policy_database
    /// names. Throttles are left alone. A file that differs only in layout, comments or order is not
    /// published again.
    #[command(disable_help_flag = true)]
    Publish(publish::Options),
}

/// The command could not do its work, as opposed to finding fault with a policy.
const TROUBLE: u8 = 2;

fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Top(options) => top::run(&options),
        Command::Report(options) => report::run(&options),
        Command::Check(options) => check::run(&options),
        Command::Publish(options) => publish::run(&options),
    };
    outcome.unwrap_or_else(|error| {
        let reader_left = |error: &io::Error| error.kind() == ErrorKind::BrokenPipe;
        if !error.downcast_ref().is_some_and(reader_left) {
            eprintln!("traffic-control: {}", text::printable_lines(&format!("{error:#}")));
        }
        ExitCode::from(TROUBLE)
    })
}
