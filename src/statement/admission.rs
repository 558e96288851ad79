//! Takes a statement through the gate, sleeping wherever the decision says to.

use super::announce::Verdict;
use super::describe::Description;
use super::session::{self, Session};
use super::{Lookout, OPEN, cursors, cutoff, identity};
use crate::pg::report::{Fallible, Thrown};
use crate::pg::{clock, process, sleep};
use crate::settings::{self, Fault};
use crate::shmem::PerProcess;
use pgrx::pg_sys::Portal;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::connection::throttle;
use traffic_control_core::gate::{Attempt, Blocking, Needs, Objection, Request, Step};
use traffic_control_core::model::Cost;
use traffic_control_core::time::{MICROSECOND, Nanos};

/// Marks this backend as one that we hold back, which `active_backends` does not count.
pub struct HeldBack(&'static PerProcess);

impl HeldBack {
    pub fn begin() -> Self {
        let me = session::with(|session| session.context.segment.my_process());
        me.held_back.store(true, Relaxed);
        Self(me)
    }
}

impl Drop for HeldBack {
    fn drop(&mut self) {
        self.0.held_back.store(false, Relaxed);
    }
}

/// What keeps a statement from simply running.
enum Hitch {
    Throttled(throttle::Verdict),
    Gate(Step, Needs),
    /// It is admitted, with warnings to give or a timer to set.
    Conditions,
}

#[inline]
pub fn admit(description: &Description) -> Fallible<()> {
    match session::with(|session| session.start(description)) {
        None => Ok(()),
        Some(hitch) => overcome(hitch),
    }
}

/// Opens a statement, or a piece of `cursor`, whatever its budgets say.
pub fn admit_regardless(description: &Description, cursor: Option<Portal>, may_stop: bool) {
    let known = cursor.map(|cursor| cursors::recall(cursor, description));
    session::with(|session| {
        let now = clock::now();
        session.take_up(description, identity::role(), session.prelude(description.portal, now));
        match known.as_ref().and_then(|known| known.facts.as_ref()) {
            Some(facts) => (session.classifier).classify_again(
                &session.context.policy.rules,
                facts,
                clock::date(),
            ),
            None => session.classify(),
        }
        (session.current.may_defer, session.current.cursor) = (false, cursor);
        let gate = session.context.gate();
        let warned = known.as_ref().map_or(&[][..], |known| &known.warned);
        gate.resume(session.classifier.matches(), warned, &mut session.grant, now);
        if let Some(cursor) = cursor {
            cursors::hand_reserved_to(cursor, &mut session.grant.holds);
        }
        if let Some(probe) = known.as_ref().and_then(|known| known.probe) {
            probe.resume(&session.context.policy, &mut session.grant);
        }
        if !may_stop {
            session.grant.cutoffs = [None; 2];
        }
        session.open(now);
    });
    arm_cutoffs(known.map_or(Cost::default(), |known| known.used));
}

#[cold]
fn overcome(mut hitch: Hitch) -> Fallible<()> {
    let mut lookout = None;
    loop {
        let next = match hitch {
            Hitch::Throttled(verdict) => {
                obey_throttle(verdict)?;
                session::with(Session::retry_after_throttle)
            }
            Hitch::Gate(Step::Wait { until }, needs) => {
                let _held_back = HeldBack::begin();
                let lookout = lookout.get_or_insert_with(|| Lookout::in_queue(clock::now()));
                sleep::until(until.min(lookout.next_look))?;
                let now = clock::now();
                let blocking = lookout.look(now);
                session::with(|session| session.retry(needs, blocking, now))
            }
            Hitch::Gate(Step::Refused(objection), _) => return Err(refuse(objection)),
            Hitch::Gate(Step::Admitted, _) | Hitch::Conditions => {
                warn(session::with(|session| std::mem::take(&mut session.grant.warnings)))?;
                arm_cutoffs(Cost::default());
                None
            }
        };
        match next {
            Some(next) => hitch = next,
            None => return Ok(()),
        }
    }
}

fn arm_cutoffs(already_used: Cost) {
    let (cutoffs, me) =
        session::with(|session| (session.grant.cutoffs, session.context.segment.my_process()));
    cutoff::arm(cutoffs, already_used, me);
}

fn warn(objections: Vec<Objection>) -> Fallible<()> {
    let report = |objection| session::with(|session| session.announce(objection, Verdict::Warning));
    objections.into_iter().try_for_each(|objection| report(objection).warn())
}

fn refuse(objection: Objection) -> Thrown {
    let pause_until = session::with(|session| {
        let longest = session.context.policy.budgets[objection.budget].spec.refusal_delay;
        // Time in a queue has slowed the client already.
        session.attempt.arrived().saturating_add(session.streak.refuse(longest))
    });
    match pause(pause_until) {
        Ok(()) => session::with(|session| session.announce(objection, Verdict::Refusal)).error(),
        Err(interrupted) => interrupted,
    }
}

fn obey_throttle(verdict: throttle::Verdict) -> Fallible<()> {
    if let Some(objection) = verdict.disconnect {
        return Err(session::with(|session| session.announce(objection, Verdict::Refusal)).fatal());
    }
    warn(verdict.warnings)?;
    let Some((until, budget)) = verdict.delay else {
        return Ok(());
    };
    let began = clock::now();
    let paused = pause(until);
    let now = clock::now();
    session::with(|session| {
        match paused {
            Ok(()) => session.throttles.cut_short(now),
            Err(_) => session.throttles.withdraw(),
        }
        if let Some(outcomes) = session.context.segment.shared.fixed.counters.outcomes(budget) {
            outcomes.waited_micros.fetch_add(((now - began) / MICROSECOND) as u64, Relaxed);
        }
    });
    paused
}

/// Sleeps until then, unless the policy changes or another backend is blocked on this one.
fn pause(until: Nanos) -> Fallible<()> {
    let _held_back = HeldBack::begin();
    let mut lookout = Lookout::new(clock::now());
    loop {
        let now = clock::now();
        if now >= until
            || session::with(|session| session.context.is_outdated())
            || lookout.look(now).is_some_and(|blocking| blocking != Blocking::Nobody)
        {
            return Ok(());
        }
        sleep::until(until.min(lookout.next_look))?;
    }
}

impl Session {
    #[inline]
    fn start(&mut self, description: &Description) -> Option<Hitch> {
        let now = clock::now();
        self.take_up(description, identity::role(), self.prelude(description.portal, now));
        self.classify();
        if self.classifier.matches().is_empty() {
            self.open(now);
            return None;
        }
        match self.throttles.pace(&self.context.policy, self.classifier.matches(), now) {
            Some(verdict) => Some(Hitch::Throttled(verdict)),
            None => self.arrive(now),
        }
    }

    #[inline]
    fn arrive(&mut self, now: Nanos) -> Option<Hitch> {
        let forecast = self.context.segment.shared.forecast(&self.current.subject);
        self.current.may_defer = forecast.short;
        self.dice = self.dice.wrapping_add(0x9e37_79b9_7f4a_7c15);
        self.attempt = Attempt::new(self.context.process, process::has_written(), now);
        let needs = Needs {
            estimate: forecast.estimate,
            dice: self.dice,
            on_standby: process::on_standby(),
        };
        self.ask(needs, now)
    }

    #[inline]
    fn ask(&mut self, needs: Needs, now: Nanos) -> Option<Hitch> {
        let probe_as = (self.current.description.may_probe).then_some(self.current.subject.key);
        let request = Request { matches: self.classifier.matches(), needs, probe_as };
        let step = (self.context.gate()).admit(&request, &mut self.attempt, &mut self.grant, now);
        settings::fail_if_told(Fault::Admit);
        if step != Step::Admitted {
            return Some(Hitch::Gate(step, needs));
        }
        self.open(now);
        self.current.may_defer &= !self.grant.is_probe;
        (!self.grant.warnings.is_empty() || self.grant.cutoffs != [None; 2])
            .then_some(Hitch::Conditions)
    }

    fn retry_after_throttle(&mut self) -> Option<Hitch> {
        if self.context.is_outdated() {
            self.classify_anew();
        }
        self.arrive(clock::now())
    }

    /// `blocking` is known only now and then, and those are also the times to notice a rule's expiry.
    fn retry(&mut self, mut needs: Needs, blocking: Option<Blocking>, now: Nanos) -> Option<Hitch> {
        self.attempt.blocking = blocking.unwrap_or(self.attempt.blocking);
        if blocking.is_some() || self.context.is_outdated() {
            self.classify_anew();
        }
        // Those ahead may have taught the model.
        needs.estimate = self.context.segment.shared.forecast(&self.current.subject).estimate;
        self.ask(needs, now)
    }

    fn classify_anew(&mut self) {
        let facts = self.facts().clone();
        match self.follow_settings() {
            true => {
                self.classifier.classify_again(&self.context.policy.rules, &facts, clock::date())
            }
            false => self.classifier.skip(),
        }
    }

    #[inline]
    fn open(&mut self, now: Nanos) {
        self.current.started = now;
        self.streak.end();
        self.is_introduced = self.governed;
        OPEN.set(self.current.description.portal);
    }
}
