//! Samples the sessions. It only reads shared memory: no backend is signalled or made to wait.

use super::blockers;
use super::names::CatalogNames;
use super::status::{self, Status};
use crate::pg::{clock, process};
use pgrx::pg_sys::{self, BackendState};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::text::QUERY_BYTES;
use traffic_control_core::base::time::Nanos;
use traffic_control_core::history::{
    Blocker, Hold, Name, QueryNames, QueryText, Session, Subject, waits,
};
use traffic_control_core::measure::activity::{Activity, State};
use traffic_control_core::measure::process::Process;
use traffic_control_core::policy::tags::{self, Syntax, Tags};

/// What a process was last seen doing. Describing it again would be most of a sample's cost.
struct Described {
    /// With the statement that the backend showed in its `Activity`, or zero.
    as_of: (Status, Nanos),
    subject: Rc<Subject>,
    names: Rc<[Name]>,
}

pub struct Sessions {
    processes: &'static [Process],
    described: Vec<Option<Described>>,
    wait_events: HashMap<u32, Name>,
    own_waits: HashMap<&'static str, Name>,
    tags: Tags,
    pub names: CatalogNames,
}

impl Sessions {
    pub fn new(processes: &'static [Process]) -> Self {
        let described = processes.iter().map(|_| None).collect();
        let (wait_events, own_waits, tags, names) = Default::default();
        Self { processes, described, wait_events, own_waits, tags, names }
    }

    pub fn sample(&mut self, queries: &mut QueryNames) -> Vec<Session> {
        let ids = 0..self.processes.len() as ProcessId;
        let mut sessions = Vec::from_iter(ids.filter_map(|id| self.session(id, queries)));
        let (head_of, mut heads) = (blockers::heads(), HashMap::new());
        for session in &mut sessions {
            session.blocker = head_of(session.pid).map(|head| {
                Rc::clone(heads.entry(head).or_insert_with(|| self.blocker(head, queries)))
            });
        }
        sessions
    }

    /// The client connections of one user and application, idle ones too.
    pub fn connections_of(&mut self, client: &Subject) -> usize {
        let is_its = |&id: &ProcessId| {
            status::of(id)
                .is_some_and(|it| it.is_client && self.names.user(it.user) == client.username)
                && status::application_name_of(id)
                    .is_some_and(|it| it == client.application_name.as_bytes())
        };
        (0..process::count() as ProcessId).filter(is_its).count()
    }

    /// Any process, be it a client or not.
    pub fn subject_of(&mut self, id: ProcessId, queries: &mut QueryNames) -> Rc<Subject> {
        let described = status::of(id).and_then(|status| self.describe(id, status, queries));
        described.map(|it| Rc::clone(&it.subject)).unwrap_or_default()
    }

    fn activity(&self, id: ProcessId) -> Option<&'static Activity> {
        self.processes.get(id as usize)?.open_activity()
    }

    fn session(&mut self, id: ProcessId, queries: &mut QueryNames) -> Option<Session> {
        let status = status::of(id).filter(|it| it.is_client)?;
        let event = process::wait_event_of(id);
        let is_busy = match status.state {
            BackendState::STATE_RUNNING | BackendState::STATE_FASTPATH => true,
            // With `track_activities` off.
            BackendState::STATE_DISABLED => event != pg_sys::PG_WAIT_CLIENT,
            _ => false,
        };
        if !is_busy && !is_idle_in_transaction(&status) {
            return None;
        }
        let hold = self.activity(id).map_or(Hold::None, hold_of);
        let wait = match (hold, event) {
            _ if !is_busy => self.own_wait(waits::IDLE_IN_TRANSACTION),
            (Hold::Queued, _) => self.own_wait(waits::QUEUED),
            (Hold::Paused | Hold::PausedByCpuGuard, _) => self.own_wait(waits::PAUSED),
            (Hold::None, 0) => self.own_wait(waits::CPU),
            (Hold::None, event) => {
                let name = || Name::of_wait(&status::wait_name(event));
                self.wait_events.entry(event).or_insert_with(name).clone()
            }
        };
        let Described { subject, names, .. } = self.describe(id, status, queries)?;
        let (since, subject, names) =
            (clock::date_of_timestamp(status.state_since), subject.clone(), names.clone());
        Some(Session { pid: status.pid, since, subject, names, wait, hold, blocker: None })
    }

    fn own_wait(&mut self, wait: &'static str) -> Name {
        self.own_waits.entry(wait).or_insert_with(|| Name::of_wait(wait)).clone()
    }

    fn blocker(&mut self, pid: i32, queries: &mut QueryNames) -> Rc<Blocker> {
        let id =
            (0..process::count() as ProcessId).find(|&id| pid != 0 && process::pid_of(id) == pid);
        let is_idle = id.and_then(status::of).is_some_and(|it| is_idle_in_transaction(&it));
        let subject = id.map(|id| self.subject_of(id, queries)).unwrap_or_default();
        Rc::new(Blocker { pid, subject, is_idle })
    }

    fn describe(
        &mut self,
        id: ProcessId,
        status: Status,
        queries: &mut QueryNames,
    ) -> Option<&Described> {
        let activity = self.activity(id);
        let as_of = (status, activity.map_or(0, |it| it.statement.load(Relaxed)));
        if self.described.get(id as usize)?.as_ref().is_none_or(|it| it.as_of != as_of) {
            let subject = self.read_subject(id, &status, activity, queries)?;
            let names = subject.names().into();
            self.described[id as usize] = Some(Described { as_of, subject: subject.into(), names });
        }
        self.described[id as usize].as_ref()
    }

    /// A backend shows its tags only once its statement has had a checkpoint. Until then they are read
    /// from the start of its text.
    fn read_subject(
        &mut self,
        id: ProcessId,
        status: &Status,
        activity: Option<&Activity>,
        queries: &mut QueryNames,
    ) -> Option<Subject> {
        let texts = status::texts_of(id, status)?;
        let shown_id = activity.map(|it| it.query_id.load(Relaxed));
        let query_id = shown_id.into_iter().chain([status.query_id]).find(|&it| it != 0);
        let (query_id, query) = queries.identify(query_id, || {
            let text = tags::redact(&texts.statement, Syntax::default(), QUERY_BYTES);
            (!text.is_empty()).then_some(QueryText { text, role: status.user })
        });
        let mut subject = Subject {
            username: self.names.user(status.user),
            database: self.names.database(status.database),
            application_name: String::from_utf8_lossy(&texts.application_name).into_owned(),
            remote_address: texts.address.map_or("local".to_owned(), |it| it.to_string()),
            query_id,
            query,
            tags: Vec::new(),
        };
        if let Some(activity) = activity {
            subject.set_tags_from_json(&activity.tags.load());
        } else {
            self.tags.clear();
            self.tags.scan(&texts.statement, Syntax::default());
            subject.set_tags(self.tags.iter());
        }
        Some(subject)
    }
}

fn is_idle_in_transaction(status: &Status) -> bool {
    use BackendState::{STATE_IDLEINTRANSACTION, STATE_IDLEINTRANSACTION_ABORTED};
    matches!(status.state, STATE_IDLEINTRANSACTION | STATE_IDLEINTRANSACTION_ABORTED)
}

fn hold_of(activity: &Activity) -> Hold {
    match activity.state() {
        State::Queued => Hold::Queued,
        State::Paused if activity.reason.holds("cpu") => Hold::PausedByCpuGuard,
        State::Paused => Hold::Paused,
        _ => Hold::None,
    }
}
