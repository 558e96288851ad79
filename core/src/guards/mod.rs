//! The guards of `traffic_control.protect`, which need no rule.

mod action;
mod counters;
mod free_space;

pub use action::{Action, Deed, Recorded};
pub use counters::{GuardCounters, Tally};
pub use free_space::FreeSpace;

use crate::config::{Mode, quoted, suggestion};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    Cpu,
    Locks,
    Memory,
    Disk,
    Connections,
}

impl Guard {
    pub const ALL: [Self; 5] =
        [Self::Cpu, Self::Locks, Self::Memory, Self::Disk, Self::Connections];

    pub fn name(self) -> &'static str {
        match self {
            Self::Cpu => "cpu",
            Self::Locks => "locks",
            Self::Memory => "memory",
            Self::Disk => "disk",
            Self::Connections => "connections",
        }
    }
}

/// The mode of each guard.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Protect([Mode; Guard::ALL.len()]);

impl Default for Protect {
    fn default() -> Self {
        Self::all(Mode::Off)
    }
}

impl Protect {
    pub fn all(mode: Mode) -> Self {
        Self([mode; Guard::ALL.len()])
    }

    #[inline]
    pub fn mode(&self, guard: Guard) -> Mode {
        self.0[guard as usize]
    }

    /// Reads a list such as `on`, `cpu, locks` or `on, memory=warn`. What it says of one guard
    /// overrides what it says of all.
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase();
        let (mut of_all, mut of_each) = (None, [None; Guard::ALL.len()]);
        for item in text.split(',').map(unquoted).filter(|item| !item.is_empty()) {
            let (name, mode) = match item.split_once(['=', ':']) {
                Some((name, mode)) => (unquoted(name), Some(unquoted(mode))),
                None => (item, None),
            };
            let (place, mode) = match (mode_named(name), mode) {
                (Ok(mode), None) => (&mut of_all, mode),
                (_, mode) => {
                    let place = &mut of_each[guard_named(name)? as usize];
                    (place, mode.map_or(Ok(Mode::Enforce), mode_named)?)
                }
            };
            if place.replace(mode).is_some_and(|earlier| earlier != mode) {
                return Err(format!("{} contradicts an earlier item", quoted(item)));
            }
        }
        Ok(Self(of_each.map(|mode| mode.or(of_all).unwrap_or(Mode::Off))))
    }
}

fn unquoted(word: &str) -> &str {
    word.trim().trim_matches('"')
}

fn mode_named(word: &str) -> Result<Mode, String> {
    match word {
        "on" | "true" | "yes" | "1" | "enforce" | "all" => Ok(Mode::Enforce),
        "off" | "false" | "no" | "0" | "none" => Ok(Mode::Off),
        "warn" => Ok(Mode::Warn),
        _ => Err(format!("unknown mode {}; use on, off or warn", quoted(word))),
    }
}

fn guard_named(word: &str) -> Result<Guard, String> {
    Guard::ALL.into_iter().find(|guard| guard.name() == word).ok_or_else(|| {
        let known = [&["on", "off", "warn"][..], &Guard::ALL.map(Guard::name)].concat();
        format!("unknown guard {}; {}", quoted(word), suggestion(word, &known))
    })
}
