//! `check`: finds the mistakes in policy files, with no server.

use crate::text::{plural, printable};
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{Read, Write, stdin, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use traffic_control_core::policy::config::{MAX_FILE_BYTES, PolicyFile};
use traffic_control_core::policy::{Severity, check_policy_file};

#[derive(clap::Args)]
pub struct Options {
    /// Policy files, each checked on its own; - is the standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let mut status = ExitCode::SUCCESS;
    for path in &options.files {
        let contents = read(path)?;
        let found = report(path, &contents)?;
        if found.contains(&Severity::Error) || (options.strict && !found.is_empty()) {
            status = ExitCode::FAILURE;
        } else {
            let file = PolicyFile::read(&contents);
            let budgets = plural(file.budgets.len(), "budget", "budgets");
            let rules = plural(file.rules.len(), "rule", "rules");
            writeln!(stdout(), "{}: ok, {budgets} and {rules}", name_of(path))?;
        }
    }
    Ok(status)
}

/// No more than it takes to know that it is too long.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let failed = || format!("cannot read {}", path.display());
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(stdin()),
        _ => Box::new(File::open(path).with_context(failed)?),
    };
    let mut contents = Vec::new();
    source.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut contents).with_context(failed)?;
    Ok(contents)
}

/// Prints each finding as a compiler would, for editors and CI, and returns their severities.
pub fn report(path: &Path, contents: &[u8]) -> Result<Vec<Severity>> {
    let findings = check_policy_file(contents);
    for finding in &findings {
        let at = finding.at.map(|at| format!(":{}:{}", at.line, at.column)).unwrap_or_default();
        let severity = if finding.severity == Severity::Error { "error" } else { "warning" };
        writeln!(stdout(), "{}{at}: {severity}: {}", name_of(path), printable(&finding.message))?;
    }
    Ok(findings.iter().map(|finding| finding.severity).collect())
}

fn name_of(path: &Path) -> String {
    printable(&path.to_string_lossy())
}
