//! Incidents: one for each episode of harm.
//!
//! Whatever sees harm reports it again and again while it lasts. The first report opens an incident,
//! later ones update it, and it ends when they stop.

mod crash;
mod decided;
mod disk_forecast;
mod id_forecast;
mod reported;
mod wording;

pub use crash::crash;
pub use decided::Decided;
pub use disk_forecast::{DiskForecast, DiskWarning};
pub use id_forecast::{IdForecast, IdKind, IdSupply, IdWarning, VacuumObstacle};
pub use reported::Reported;

use super::name::QueryText;
use super::second_of;
use super::session::ClientStatement;
use super::store::{HistoryFiles, Stream};
use crate::base::time::{MICROSECOND, Nanos, SECOND, UnixMicros, describe};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io;

/// An incident ends when nothing has reported it for this long.
pub const QUIET: Nanos = 5 * SECOND;
/// While this many are open, no more are opened. So many that have ended are kept if the disk is full.
const MOST_IN_MEMORY: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NamedCulprit {
    pub rule: Option<serde_json::Value>,
    pub query: Option<QueryText>,
    pub pid: Option<i32>,
    pub username: Option<String>,
    pub application_name: Option<String>,
}

impl NamedCulprit {
    pub fn new(pid: i32, subject: &ClientStatement, rule: Option<serde_json::Value>) -> Self {
        let unless_empty = |name: &String| Some(name.clone()).filter(|it| !it.is_empty());
        Self {
            rule,
            query: subject.query.clone(),
            pid: Some(pid).filter(|&it| it != 0),
            username: unless_empty(&subject.username),
            application_name: unless_empty(&subject.application_name),
        }
    }
}

/// What there is to say about an incident.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct IncidentText {
    pub kind: String,
    pub summary: String,
    pub action: String,
    pub advice: String,
    pub culprit: NamedCulprit,
}

/// Stored as JSON, which later releases must read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Incident {
    pub id: i64,
    pub started: UnixMicros,
    /// When the harm was last reported.
    pub last_seen: UnixMicros,
    pub is_open: bool,
    pub account: IncidentText,
}

impl Incident {
    pub fn ended(&self) -> Option<UnixMicros> {
        (!self.is_open).then_some(self.last_seen.max(self.started))
    }

    /// Oldest first. `in_memory` must have been read before this call, or one could be missed.
    pub fn all(store: &HistoryFiles, in_memory: Vec<Self>) -> Vec<Self> {
        let both = in_memory.into_iter().chain(store.records::<Self>(Stream::Incidents));
        both.map(|it| (it.id, it)).collect::<BTreeMap<_, _>>().into_values().collect()
    }

    fn log_line(&self) -> String {
        let (id, IncidentText { kind, summary, action, .. }) = (self.id, &self.account);
        let state = match self.ended() {
            None => "started".to_owned(),
            Some(ended) => {
                let lasted = ended.saturating_sub(self.started).saturating_mul(MICROSECOND);
                format!("ended after {}", describe(lasted))
            }
        };
        format!("incident {id} ({kind}) {state}: {summary} {action}").replace(char::is_control, " ")
    }
}

/// One report of harm.
#[derive(Clone, Debug)]
pub struct HarmSighting {
    /// Tells apart the episodes of one kind that overlap.
    pub key: u64,
    /// When the harm began, and when it was last seen.
    pub since: UnixMicros,
    pub at: UnixMicros,
    pub account: IncidentText,
}

struct OpenIncident {
    key: u64,
    reported_at: Nanos,
    incident: Incident,
}

/// What the recorder keeps across a restart. Stored as JSON, which later releases must read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RecorderState {
    pub last_id: i64,
    /// Those that are not among the stored records yet.
    pub incidents: Vec<Incident>,
    /// Tells whether the policy was edited while the server was down.
    pub policy: Option<u64>,
    /// Tells whether these files were copied from another server.
    pub origin: Option<u64>,
}

impl RecorderState {
    pub fn load(store: &HistoryFiles) -> Self {
        store.read_state().and_then(|it| serde_json::from_slice(&it).ok()).unwrap_or_default()
    }

    pub fn save(&self, store: &HistoryFiles) -> io::Result<()> {
        store.write_state(&serde_json::to_vec(self)?)
    }
}

pub struct Incidents {
    last_id: i64,
    open: Vec<OpenIncident>,
    /// They have ended, and are not stored yet.
    unsaved: Vec<Incident>,
    log_lines: Vec<String>,
}

impl Incidents {
    /// Ends the incidents that the last recorder left open, at `crashed_at` if the server crashed.
    pub fn resume(
        store: &HistoryFiles,
        state: &RecorderState,
        crashed_at: Option<UnixMicros>,
    ) -> Self {
        let stored = store.records::<Incident>(Stream::Incidents);
        let ids = stored.iter().chain(&state.incidents).map(|it| it.id);
        let last_id = ids.fold(state.last_id, i64::max);
        let mut all =
            Self { last_id, open: Vec::new(), unsaved: Vec::new(), log_lines: Vec::new() };
        for mut incident in state.incidents.iter().cloned() {
            if stored.iter().any(|it| it.id == incident.id) {
                continue;
            }
            if incident.is_open {
                incident.last_seen = incident.last_seen.max(crashed_at.unwrap_or(i64::MIN));
                all.end(incident);
            } else {
                all.unsaved.push(incident);
            }
        }
        all
    }

    pub fn report(&mut self, sighting: HarmSighting, now: Nanos) {
        let HarmSighting { key, since, at, account } = sighting;
        let is_it =
            |it: &&mut OpenIncident| it.key == key && it.incident.account.kind == account.kind;
        if let Some(open) = self.open.iter_mut().find(is_it) {
            (open.reported_at, open.incident.last_seen, open.incident.account) = (now, at, account);
        } else if self.open.len() < MOST_IN_MEMORY {
            let incident = self.begin(since, at, account);
            self.open.push(OpenIncident { key, reported_at: now, incident });
        }
    }

    /// For an incident that is over by the time it is known.
    pub fn report_past(&mut self, since: UnixMicros, until: UnixMicros, account: IncidentText) {
        let incident = self.begin(since, until, account);
        self.end(incident);
    }

    /// Ends the incidents that have gone quiet. `Nanos::MAX` ends all.
    pub fn end_quiet(&mut self, now: Nanos) {
        let quiet = self.open.extract_if(.., |it| now.saturating_sub(it.reported_at) >= QUIET);
        for OpenIncident { incident, .. } in quiet.collect::<Vec<_>>() {
            self.end(incident);
        }
    }

    /// Stores those that have ended. After a failure they stay in memory, for the next call.
    pub fn save(&mut self, store: &HistoryFiles) -> io::Result<()> {
        while let Some(incident) = self.unsaved.first() {
            let record = serde_json::to_vec(incident)?;
            store.append_record(Stream::Incidents, &record, second_of(incident.last_seen))?;
            self.unsaved.remove(0);
        }
        Ok(())
    }

    pub fn open(&self) -> impl Iterator<Item = &Incident> {
        self.open.iter().map(|it| &it.incident)
    }

    pub fn state(&self) -> RecorderState {
        let incidents = self.open().chain(&self.unsaved).cloned().collect();
        RecorderState { last_id: self.last_id, incidents, ..RecorderState::default() }
    }

    /// A line for each start and end since the last call.
    pub fn take_log_lines(&mut self) -> Vec<String> {
        std::mem::take(&mut self.log_lines)
    }

    fn begin(
        &mut self,
        started: UnixMicros,
        last_seen: UnixMicros,
        account: IncidentText,
    ) -> Incident {
        self.last_id = self.last_id.saturating_add(1);
        let incident = Incident { id: self.last_id, started, last_seen, is_open: true, account };
        self.log_lines.push(incident.log_line());
        incident
    }

    fn end(&mut self, mut incident: Incident) {
        incident.is_open = false;
        self.log_lines.push(incident.log_line());
        self.unsaved.push(incident);
        self.unsaved.drain(..self.unsaved.len().saturating_sub(MOST_IN_MEMORY));
    }
}
