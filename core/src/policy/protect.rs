//! `traffic_control.protect`: the guards' names and modes.

use super::config::{Mode, quoted, suggestion};
use serde::{Deserialize, Serialize};
use strum::{EnumCount, VariantArray};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    strum::Display,
    EnumCount,
    strum::EnumString,
    strum::IntoStaticStr,
    strum::VariantArray,
    bytemuck::Zeroable,
)]
#[strum(serialize_all = "snake_case")]
#[repr(u8)]
pub enum GuardName {
    Cpu = 0,
    Locks,
    Memory,
    Disk,
    Connections,
    Pool,
    Plans,
    Snapshots,
    Migrations,
    Wal,
}

impl GuardName {
    /// The guards after the first five only warn under `on`, so that an upgrade fails no statement.
    /// Their warnings go to the log and not to the client.
    pub fn needs_all(self) -> bool {
        self as usize > Self::Connections as usize
    }
}

/// The mode of each guard.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Protect([Mode; GuardName::COUNT]);

impl Default for Protect {
    fn default() -> Self {
        Self::all(Mode::Off)
    }
}

impl Protect {
    pub fn all(mode: Mode) -> Self {
        Self([mode; GuardName::COUNT])
    }

    #[inline]
    pub fn mode(&self, guard: GuardName) -> Mode {
        self.0[guard as usize]
    }

    /// Reads a list such as `on`, `cpu, locks` or `on, memory=warn`. What it says of one guard
    /// overrides what it says of all.
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase();
        let (mut of_all, mut of_each) = (None, [None; GuardName::COUNT]);
        let mut is_all = false;
        for item in text.split(',').map(unquoted).filter(|item| !item.is_empty()) {
            let (name, mode) = match item.split_once(['=', ':']) {
                Some((name, mode)) => (unquoted(name), Some(unquoted(mode))),
                None => (item, None),
            };
            let (place, mode) = match (mode_named(name), mode) {
                (Ok(mode), None) => {
                    is_all |= name == "all";
                    (&mut of_all, mode)
                }
                (_, mode) => {
                    let place = &mut of_each[guard_named(name)? as usize];
                    (place, mode.map_or(Ok(Mode::Enforce), mode_named)?)
                }
            };
            if place.replace(mode).is_some_and(|earlier| earlier != mode) {
                return Err(format!("{} contradicts an earlier item", quoted(item)));
            }
        }
        let default = |guard: GuardName| match of_all {
            Some(Mode::Enforce) if guard.needs_all() && !is_all => Mode::Warn,
            mode => mode.unwrap_or(Mode::Off),
        };
        Ok(Self(std::array::from_fn(|at| of_each[at].unwrap_or(default(GuardName::VARIANTS[at])))))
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

fn guard_named(word: &str) -> Result<GuardName, String> {
    word.parse().map_err(|_| {
        let known = Vec::from_iter(
            ["on", "all", "off", "warn"]
                .into_iter()
                .chain(GuardName::VARIANTS.iter().map(Into::into)),
        );
        format!("unknown guard {}; {}", quoted(word), suggestion(word, &known))
    })
}
