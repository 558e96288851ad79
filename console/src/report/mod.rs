//! `report`: what happened on a server, from its history.

mod document;
mod html;
mod plain;
mod record;
mod story;

use crate::server::Address;
use anyhow::{Context, Result};
use record::Record;
use std::io::{Write, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Options {
    /// The start, as in 2h, 03:15 or '2026-03-01 03:15' [default: a day before the end]
    #[arg(long, value_name = "T")]
    since: Option<String>,
    /// The end [default: now]
    #[arg(long, value_name = "T")]
    until: Option<String>,
    /// Tell of this incident, and the time around it
    #[arg(long, value_name = "ID")]
    incident: Option<i64>,
    /// Write one HTML file with charts, in place of the text
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    address: Address,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let connection = options.address.clone().connect_asking()?;
    let steps = if options.html.is_some() { html::CHART_STEPS } else { plain::CHART_STEPS };
    let blocks = story::tell(&Record::read(&connection, options, steps)?);
    match &options.html {
        Some(path) => std::fs::write(path, html::render(&blocks))
            .with_context(|| format!("could not write {}", path.display()))?,
        None => stdout().write_all(plain::render(&blocks).as_bytes())?,
    }
    Ok(ExitCode::SUCCESS)
}
