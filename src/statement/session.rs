//! A connection's own state.
//!
//! The abort and exit callbacks need it too. So it is never borrowed across a call that serves
//! interrupts, or whose error would not unwind.

use super::between::Tail;
use super::describe::Description;
use super::express::Express;
use super::{prelude, settlement};
use crate::pg::{Local, clock, process, raw};
use crate::shmem::{self, Segment};
use crate::{policy, settings};
use pgrx::pg_sys::{self, Datum, Portal, TimestampTz};
use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::rc::Rc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use traffic_control_core::connection::classifier::Classifier;
use traffic_control_core::connection::meter::{Elapsed, Meter};
use traffic_control_core::connection::pacing::Streak;
use traffic_control_core::connection::passes::Passes;
use traffic_control_core::connection::throttle::Throttles;
use traffic_control_core::connection::usage_sampler::UsageSampler;
use traffic_control_core::gate::{Attempt, Gate, Grant, Reservation};
use traffic_control_core::model::Subject;
use traffic_control_core::policy::Policy;
use traffic_control_core::rules::Facts;
use traffic_control_core::shared::ProcessId;
use traffic_control_core::time::{MICROSECOND, Nanos};

/// The statement that is open, or about to be.
pub struct Current {
    pub description: Description,
    pub subject: Subject,
    pub started: Nanos,
    /// The time that it had taken when it asked to start.
    pub prelude: Elapsed,
    /// If it turns out short, it may be measured in a batch.
    pub may_defer: bool,
    /// The cursor or portal that it is a piece of.
    pub cursor: Option<Portal>,
    /// Once a piece has ended, what stays in the debts for the later ones.
    pub still_reserved: Vec<Reservation>,
    /// Its facts, once a cursor has needed them.
    pub shared_facts: Option<Rc<Facts>>,
}

/// What a gate is made of, apart so that it can be borrowed beside the rest of a session.
pub struct Context {
    pub segment: &'static Segment,
    /// It stays the same while a statement runs.
    pub policy: Rc<Policy>,
    policy_version: u64,
    pub has_rules: bool,
    pub process: ProcessId,
}

impl Context {
    #[inline]
    pub fn gate(&self) -> Gate<'_, Segment> {
        self.segment.gate(&self.policy, self.process)
    }

    #[inline]
    pub fn is_outdated(&self) -> bool {
        policy::version(self.segment) != self.policy_version
    }
}

pub struct Session {
    pub context: Context,
    /// Statements are governed, and so the meter runs.
    pub governed: bool,
    /// A governed statement has gone the ordinary way, so the session's facts are known.
    pub is_introduced: bool,
    pub express: Option<Express>,
    pub passes: Passes,
    /// Postgres's timestamps, in nanoseconds, less our clock, as of the meter's last reading.
    pub timestamp_offset: Nanos,
    pub classifier: Classifier,
    pub current: Current,
    pub attempt: Attempt,
    pub grant: Grant,
    pub meter: Meter,
    pub tail: Tail,
    pub usage: UsageSampler,
    pub streak: Streak,
    pub throttles: Throttles,
    pub dice: u64,
}

static SESSION: Local<OnceCell<RefCell<Session>>> = Local(OnceCell::new());

/// The version in force and the session's own, while the session's policy has `enabled` off.
static SWITCHED_OFF: Local<Cell<Option<(&AtomicU64, u64)>>> = Local(Cell::new(None));

/// Whether `enabled` is known to be off. It touches so little memory that a hook may ask it first.
#[inline]
pub fn is_switched_off() -> bool {
    SWITCHED_OFF.get().is_some_and(|(in_force, own)| in_force.load(SeqCst) == own)
}

#[inline]
pub fn with<R>(step: impl FnOnce(&mut Session) -> R) -> R {
    step(&mut borrow(SESSION.get_or_init(start)))
}

#[inline]
pub fn if_started<R>(step: impl FnOnce(&mut Session) -> R) -> Option<R> {
    SESSION.get().map(|session| step(&mut borrow(session)))
}

/// For the express way, which alone may see a statement that is not described.
#[inline]
pub fn as_it_is<R>(step: impl FnOnce(&mut Session) -> R) -> Option<R> {
    SESSION.get().map(|session| step(&mut session.borrow_mut()))
}

#[inline]
fn borrow(session: &RefCell<Session>) -> RefMut<'_, Session> {
    let mut session = session.borrow_mut();
    if let Some(express) = session.express {
        session.express = None;
        session.leave_express(express);
    }
    session
}

#[cold]
fn start() -> RefCell<Session> {
    let segment = shmem::segment().expect("hooks and functions run only with shared memory");
    let (process, now) = (process::me(), clock::now());
    let seed = now as u64 ^ u64::from(process) << 48;
    // SAFETY: the callback is static. It runs while this process can still take locks.
    unsafe { pg_sys::on_shmem_exit(Some(exit), Datum::null()) };
    RefCell::new(Session {
        context: Context {
            segment,
            policy: policy::last_seen(),
            policy_version: 0,
            has_rules: false,
            process,
        },
        governed: false,
        is_introduced: false,
        express: None,
        passes: Passes::default(),
        timestamp_offset: 0,
        classifier: Classifier::default(),
        current: Current {
            description: Description::NOTHING,
            subject: Subject::default(),
            started: now,
            prelude: Elapsed::default(),
            may_defer: false,
            cursor: None,
            still_reserved: Vec::new(),
            shared_facts: None,
        },
        attempt: Attempt::new(process, false, now),
        grant: Grant::default(),
        meter: Meter::new(seed),
        tail: Tail::default(),
        usage: UsageSampler::default(),
        streak: Streak::default(),
        throttles: Throttles::default(),
        dice: seed,
    })
}

/// `FATAL` does not unwind, and outside a transaction it aborts nothing.
unsafe extern "C-unwind" fn exit(_: i32, _: Datum) {
    crate::hooks::quietly(|| {
        // Its portal may be gone by now.
        with(|session| session.current.description.sql = std::ptr::null());
        settlement::abandon();
        with(|session| {
            session.set_governed(false);
            session.enter_remaining_usage();
            session.context.segment.my_process().held_back.store(false, Relaxed);
        });
    });
}

impl Session {
    pub fn gate(&self) -> Gate<'_, Segment> {
        self.context.gate()
    }

    /// One of Postgres's timestamps on our clock. They are on the system clock, which may be set, so
    /// this is sure only soon after the meter's last reading.
    #[inline]
    pub fn moment_of(&self, timestamp: TimestampTz) -> Nanos {
        timestamp.wrapping_mul(MICROSECOND).wrapping_sub(self.timestamp_offset)
    }

    /// When the client's current message came.
    #[inline]
    pub fn message_arrived(&self) -> Nanos {
        // SAFETY: reads a variable.
        self.moment_of(unsafe { raw::GetCurrentStatementStartTimestamp() })
    }

    /// Takes up the policy in force and `bypass`, and returns whether statements are governed.
    #[inline]
    pub fn follow_settings(&mut self) -> bool {
        if self.tail.is_owed {
            self.charge_last();
        }
        if self.context.is_outdated() {
            self.take_up_policy();
        }
        let governed = self.context.policy.settings.enabled && !settings::bypass();
        if governed != self.governed {
            self.set_governed(governed);
        }
        governed
    }

    /// What runs ungoverned is charged to nobody.
    #[cold]
    fn set_governed(&mut self, governed: bool) {
        self.discard_cpu();
        (self.governed, self.is_introduced) = (governed, false);
        if !governed {
            self.context.segment.my_process().cpu_settled.store(0, Relaxed);
        }
    }

    #[cold]
    fn take_up_policy(&mut self) {
        let cpu_before = clock::cpu();
        self.context.policy_version = policy::version(self.context.segment);
        self.context.policy = policy::current(self.context.segment);
        self.context.has_rules = !self.context.policy.rules.is_empty();
        let versions = (&self.context.segment.header.policy_version, self.context.policy_version);
        SWITCHED_OFF.set((!self.context.policy.settings.enabled).then_some(versions));
        self.classifier.forget();
        self.throttles.follow(&self.context.policy);
        // Reading a large policy is no statement's doing.
        self.meter.leave_out(clock::cpu() - cpu_before);
    }

    /// Makes `description` the current statement, with no budgets yet.
    #[inline]
    pub fn take_up(&mut self, description: &Description, role: pg_sys::Oid, prelude: Elapsed) {
        self.current.description = *description;
        self.current.subject = description.subject(role, self.classifier.syntax());
        self.current.prelude = prelude;
        prelude::forget();
        (self.current.may_defer, self.current.cursor) = (true, None);
        self.current.shared_facts = None;
        // Nothing should be held here, but a lost slot would last until a restart.
        self.context.gate().release(&mut self.grant);
        self.grant.clear();
    }

    #[inline]
    pub fn classify(&mut self) {
        let (rules, description) = (&self.context.policy.rules, &self.current.description);
        if !self.context.has_rules {
            self.classifier.skip();
        } else {
            self.classifier.classify(rules, description.text(), description.kind, clock::date);
        }
        if !description.prepared.is_null() {
            self.facts();
            self.current.description.prepared = std::ptr::null();
        }
    }

    /// The current statement's facts, with its tags.
    pub fn facts(&mut self) -> &Facts {
        if !self.classifier.is_described() {
            let description = &self.current.description;
            self.classifier.describe(description.text(), description.kind);
        }
        self.classifier.facts()
    }

    /// Leaves the queue, and returns whatever the statement holds.
    pub fn give_up(&mut self) {
        let gate = self.context.gate();
        gate.stop_waiting(&mut self.attempt, clock::now());
        gate.revoke(&mut self.grant);
    }
}
