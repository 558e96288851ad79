//! `publish`: shows how a file differs from the published policy, then replaces that.

use crate::server::{Address, Connection, Row, query};
use crate::text::{printable, printable_lines};
use crate::{check, difference};
use anyhow::{Result, bail, ensure};
use ratatui::crossterm::style::Stylize;

use std::io::{IsTerminal, Write, stderr, stdin, stdout};
use std::path::PathBuf;
use std::process::ExitCode;
use traffic_control_core::policy::Severity;
use traffic_control_core::policy::config::PolicyFile;

const SERVER: &str = "
    SELECT json_build_object(
        'standby', pg_is_in_recovery(), 'database', current_database(),
        'policy_database', current_setting('traffic_control.policy_database', true),
        'can_publish', to_regclass('traffic_control.published') IS NOT NULL)";
const LATEST: &str =
    "SELECT to_json(p) FROM traffic_control.published p ORDER BY version DESC LIMIT 1";

#[derive(clap::Args)]
pub struct Options {
    /// The whole policy, as a policy_file would have it; - is the standard input
    file: PathBuf,
    /// Show the difference, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Do not ask first. It asks only at a terminal
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    address: Address,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let contents = check::read(&options.file)?;
    if check::report(&options.file, &contents)?.contains(&Severity::Error) {
        return Ok(ExitCode::FAILURE);
    }
    let file = PolicyFile::read(&contents);
    let connection = options.address.clone().connect_asking()?;
    let (address, server) = (connection.address(), query::<Row>(&connection, SERVER)?);
    // Anywhere else, it would seem that nothing has been published.
    if let Some(home) =
        server.get("policy_database").filter(|&home| Some(home) != server.get("database"))
    {
        bail!("the published policy is kept in the database {home}: connect to that");
    }
    ensure!(
        server.is_true("can_publish"),
        "{address} cannot publish.\nRun CREATE EXTENSION traffic_control there, or if it has an \
         older version, ALTER EXTENSION traffic_control UPDATE."
    );
    ensure!(
        options.dry_run || !server.is_true("standby"),
        "{address} is a standby: publish on its primary"
    );

    let before = latest(&connection)?;
    writeln!(stdout(), "{}", printable(&format!("{address}: {}", describe(&before))))?;
    let changes = difference::between(&PolicyFile::read(before.text("policy").as_bytes()), &file);
    if changes.is_empty() {
        writeln!(stdout(), "No difference, so nothing was published.")?;
        return Ok(ExitCode::SUCCESS);
    }
    changes.iter().try_for_each(|line| print_change(&printable(line)))?;
    if options.dry_run {
        return Ok(ExitCode::SUCCESS);
    }
    if !options.yes && stdin().is_terminal() && !is_confirmed()? {
        writeln!(stdout(), "Nothing was published.")?;
        return Ok(ExitCode::FAILURE);
    }
    if latest(&connection)?.get("policy") != before.get("policy") {
        bail!(
            "someone else has published meanwhile, so this was not; run it again to see the difference"
        );
    }

    // As it was written, with its comments, unless it is in another encoding.
    let written = str::from_utf8(&contents).ok().filter(|text| !text.contains('\0'));
    let policy =
        connection.literal(written.unwrap_or(&file.text).trim_start_matches('\u{feff}'))?;
    let version: i64 =
        query(&connection, &format!("SELECT traffic_control.publish({policy}::text)"))?;
    for notice in connection.take_notices() {
        writeln!(stderr(), "{}", printable_lines(&notice))?;
    }
    writeln!(stdout(), "Published version {version}.")?;
    Ok(ExitCode::SUCCESS)
}

fn latest(connection: &Connection) -> Result<Row> {
    Ok(query::<Option<Row>>(connection, LATEST)?.unwrap_or_default())
}

fn describe(published: &Row) -> String {
    let [version, by, at] =
        ["version", "published_by", "published_at"].map(|column| published.text(column));
    match published.get("version") {
        Some(_) => format!("version {version} was published by {by} at {at}"),
        None => "nothing has been published".to_owned(),
    }
}

fn print_change(line: &str) -> std::io::Result<()> {
    match line.chars().next().filter(|_| stdout().is_terminal()) {
        Some('+') => writeln!(stdout(), "{}", line.dark_green()),
        Some('-') => writeln!(stdout(), "{}", line.dark_red()),
        _ => writeln!(stdout(), "{line}"),
    }
}

fn is_confirmed() -> Result<bool> {
    write!(stderr(), "Publish this, to this server and its standbys? [y/N] ")?;
    let mut answer = String::new();
    stdin().read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}
