//! `traffic-control`: watches and steers a Postgres server that has the extension.

mod check;
mod difference;
mod publish;
mod server;
mod text;
mod top;

use clap::{Parser, Subcommand};
use std::io::{self, ErrorKind};
use std::process::ExitCode;

/// Watches and steers a Postgres server that has traffic_control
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
    #[command(disable_help_flag = true)]
    Top(top::Options),
    /// Check policy files, with no server
    Check(check::Options),
    /// Show how a policy file differs from what is published, then publish it
    #[command(disable_help_flag = true)]
    Publish(publish::Options),
}

/// The command could not do its work, as opposed to finding fault with a policy.
const TROUBLE: u8 = 2;

fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Top(options) => top::run(&options),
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
