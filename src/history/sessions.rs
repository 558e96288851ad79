//! Samples the sessions. It only reads shared memory: no backend is signalled or made to wait.

use super::blockers;
use super::names::CatalogNames;
use super::status::{self, StatusEntry};
use crate::guards;
use crate::pg::{clock, process};
use pgrx::pg_sys::{self, BackendState};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::text::QUERY_BYTES;
use traffic_control_core::base::time::Nanos;
use traffic_control_core::guards::locks::LocksGuard;
use traffic_control_core::history::{
    ChainHead, ClientStatement, HeldBack, QueryNames, QueryText, RowName, SampledSession, waits,
};
use traffic_control_core::measure::activity::{Activity, State};
use traffic_control_core::measure::process::Process;
use traffic_control_core::policy::tags::{self, Syntax, Tags};

/// What a process was last seen doing. Describing it again would be most of a sample's cost.
struct Described {
    /// With the statement that the backend showed in its `Activity`, or zero.
    as_of: (StatusEntry, Nanos),
    subject: Rc<ClientStatement>,
    names: Rc<[RowName]>,
    /// The first and the latest reading of its CPU clock.
    cpu_clock: Option<(Nanos, Nanos)>,
}

pub struct Sessions {
    processes: &'static [Process],
    described: Vec<Option<Described>>,
    wait_events: HashMap<u32, RowName>,
    own_waits: HashMap<&'static str, RowName>,
    tags: Tags,
    locks: Option<LocksGuard>,
    pub names: CatalogNames,
}

impl Sessions {
    pub fn new(processes: &'static [Process]) -> Self {
        let described = processes.iter().map(|_| None).collect();
        let (wait_events, own_waits, tags, names) = Default::default();
        let locks = guards::fresh().map(|it| it.locks);
        Self { processes, described, wait_events, own_waits, tags, locks, names }
    }

    pub fn sample(&mut self, queries: &mut QueryNames) -> Vec<SampledSession> {
        let ids = 0..self.processes.len() as ProcessId;
        let mut sessions = Vec::from_iter(ids.filter_map(|id| self.session(id, queries)));
        let (head_of, mut heads) = (blockers::heads(self.locks.as_ref()), HashMap::new());
        for session in &mut sessions {
            session.blocker = head_of(session.pid).map(|head| {
                Rc::clone(heads.entry(head).or_insert_with(|| self.blocker(head, queries)))
            });
        }
        sessions
    }

    /// Any process, be it a client or not.
    pub fn subject_of(&mut self, id: ProcessId, queries: &mut QueryNames) -> Rc<ClientStatement> {
        let described = status::of(id).and_then(|status| self.describe(id, status, queries));
        described.map(|it| Rc::clone(&it.subject)).unwrap_or_default()
    }

    fn activity(&self, id: ProcessId) -> Option<&'static Activity> {
        self.processes.get(id as usize)?.open_activity()
    }

    fn session(&mut self, id: ProcessId, queries: &mut QueryNames) -> Option<SampledSession> {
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
        let hold = self.activity(id).map_or(HeldBack::None, hold_of);
        let wait = match (hold, event) {
            _ if !is_busy => self.own_wait(waits::IDLE_IN_TRANSACTION),
            (HeldBack::Queued, _) => self.own_wait(waits::QUEUED),
            (HeldBack::Paused | HeldBack::PausedByCpuGuard, _) => self.own_wait(waits::PAUSED),
            (HeldBack::None, _)
                if blockers::stepped_aside_for(self.locks.as_ref(), id).is_some() =>
            {
                self.own_wait(waits::STEPPED_ASIDE)
            }
            (HeldBack::None, 0) => self.own_wait(waits::CPU),
            (HeldBack::None, event) => {
                let name = || RowName::of_wait(&status::wait_name(event));
                self.wait_events.entry(event).or_insert_with(name).clone()
            }
        };
        let is_unreported =
            self.processes[id as usize].since.load(Relaxed) != 0 && self.activity(id).is_none();
        let Described { subject, names, cpu_clock, .. } = self.describe(id, status, queries)?;
        if is_unreported && event == 0 {
            let reading = clock::cpu_of(status.pid);
            *cpu_clock = Some(cpu_clock.map_or((reading, reading), |it| (it.0, it.1.max(reading))));
        }
        let unreported_cpu = cpu_clock.filter(|_| is_unreported).map(|(first, last)| last - first);
        let (since, subject, names) =
            (clock::date_of_timestamp(status.state_since), subject.clone(), names.clone());
        Some(SampledSession {
            pid: status.pid,
            since,
            subject,
            names,
            wait,
            hold,
            blocker: None,
            unreported_cpu,
        })
    }

    fn own_wait(&mut self, wait: &'static str) -> RowName {
        self.own_waits.entry(wait).or_insert_with(|| RowName::of_wait(wait)).clone()
    }

    fn blocker(&mut self, pid: i32, queries: &mut QueryNames) -> Rc<ChainHead> {
        let id =
            (0..process::count() as ProcessId).find(|&id| pid != 0 && process::pid_of(id) == pid);
        let is_idle = id.and_then(status::of).is_some_and(|it| is_idle_in_transaction(&it));
        let subject = id.map(|id| self.subject_of(id, queries)).unwrap_or_default();
        Rc::new(ChainHead { pid, subject, is_idle })
    }

    fn describe(
        &mut self,
        id: ProcessId,
        status: StatusEntry,
        queries: &mut QueryNames,
    ) -> Option<&mut Described> {
        let activity = self.activity(id);
        let as_of = (status, activity.map_or(0, |it| it.statement.load(Relaxed)));
        if self.described.get(id as usize)?.as_ref().is_none_or(|it| it.as_of != as_of) {
            let subject = self.read_subject(id, &status, activity, queries)?;
            let names = subject.names().into();
            self.described[id as usize] =
                Some(Described { as_of, subject: subject.into(), names, cpu_clock: None });
        }
        self.described[id as usize].as_mut()
    }

    /// A backend shows its tags only once its statement has had a checkpoint. Until then they are read
    /// from the start of its text.
    fn read_subject(
        &mut self,
        id: ProcessId,
        status: &StatusEntry,
        activity: Option<&Activity>,
        queries: &mut QueryNames,
    ) -> Option<ClientStatement> {
        let texts = status::texts_of(id, status)?;
        let shown_id = activity.map(|it| it.query_id.load(Relaxed));
        let query_id = shown_id.into_iter().chain([status.query_id]).find(|&it| it != 0);
        let (query_id, query) = queries.identify(query_id, || {
            if let shown @ Some(_) = activity.and_then(|it| QueryText::of(&it.query())) {
                return shown;
            }
            let text = tags::redact(&texts.statement, Syntax::default(), QUERY_BYTES);
            (!text.is_empty()).then_some(QueryText { text, role: status.user })
        });
        let mut subject = ClientStatement {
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

fn is_idle_in_transaction(status: &StatusEntry) -> bool {
    use BackendState::{STATE_IDLEINTRANSACTION, STATE_IDLEINTRANSACTION_ABORTED};
    matches!(status.state, STATE_IDLEINTRANSACTION | STATE_IDLEINTRANSACTION_ABORTED)
}

fn hold_of(activity: &Activity) -> HeldBack {
    match activity.state() {
        State::Queued => HeldBack::Queued,
        State::Paused if activity.reason.holds("cpu") => HeldBack::PausedByCpuGuard,
        State::Paused => HeldBack::Paused,
        _ => HeldBack::None,
    }
}
