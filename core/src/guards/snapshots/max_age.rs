//! `max_transaction_age`: ends a budget's transaction once it is so old, whether it does harm or not.

use super::session::way_to_end;
use super::{OwnTransaction, SnapshotBoard, SnapshotHost, SnapshotsGuard};
use crate::base::ids::BudgetId;
use crate::base::time::{MILLISECOND, Nanos, SECOND, as_millis, describe};
use crate::decisions::{Decider, Decision, Verb};
use crate::guards::{Client, Question, Stage, Tick};
use crate::policy::config::Mode;
use crate::policy::rules::Matches;
use crate::policy::{LiveBudget, Policy};
use std::sync::atomic::Ordering::Relaxed;

const BETWEEN_QUESTIONS: Nanos = 100 * MILLISECOND;
/// After a stop within a savepoint, the client has this long to roll back.
const TIME_TO_ROLL_BACK: Nanos = SECOND;

#[derive(Clone)]
struct AgeLimit {
    budget: BudgetId,
    key: Option<String>,
    /// The limit does nothing more before this time.
    quiet_until: Nanos,
}

/// The budgets with this key that the transaction's statements have matched.
#[derive(Clone, Default)]
pub(super) struct AgeLimits(Vec<AgeLimit>);

impl AgeLimits {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Returns whether the transaction has any limit.
    pub fn join(&mut self, matches: &Matches, policy: &Policy) -> bool {
        for matched in matches.iter() {
            let budget = &policy.budgets[matched.budget];
            if limit_of(budget).is_some() && self.0.iter().all(|it| it.budget != budget.id) {
                let key = matched.key.map(str::to_owned);
                self.0.push(AgeLimit { budget: budget.id, key, quiet_until: 0 });
            }
        }
        !self.0.is_empty()
    }
}

fn limit_of(budget: &LiveBudget) -> Option<Nanos> {
    budget.spec.max_transaction_age.filter(|_| budget.spec.mode != Mode::Off)
}

impl<H: SnapshotHost> SnapshotsGuard<H> {
    pub(super) fn answer_about_age(
        &mut self,
        client: &mut Client,
        question: &Question,
        own: OwnTransaction,
    ) {
        let place = client.process as usize;
        if question.has_bypass || !question.policy.settings.enabled {
            self.ages.clear();
        } else if question.is_guess {
            return;
        } else {
            self.ages.join(question.matches, question.policy);
        }
        self.board
            .notes
            .with_rows(|_, notes| notes[place].age_checked = (own.id, question.policy_version));
        self.check_age(client, question.policy, question.idle_for.is_some());
    }

    /// Ends the transaction if it is too old. Otherwise tells the watch when it will be.
    pub(super) fn check_age(&mut self, client: &mut Client, policy: &Policy, is_idle: bool) {
        let (now, age) = (client.now, self.host.my_transaction().age);
        let date = client.shared.host.date();
        let mut next = None::<Nanos>;
        for joined in &mut self.ages.0 {
            let budget = policy
                .budget_with_id(joined.budget)
                .filter(|it| it.lapses_at.is_none_or(|at| date < at));
            let Some((budget, limit)) = budget.and_then(|it| Some((it, limit_of(it)?))) else {
                continue;
            };
            let (mode, is_admission) = (budget.spec.mode, client.stage == Stage::Admission);
            let verb = if is_admission { Some(Verb::Stop) } else { way_to_end(client, is_idle) };
            let is_quiet = now < joined.quiet_until && !(is_admission && mode == Mode::Enforce);
            if let Some(verb) = verb.filter(|_| age >= limit && !is_quiet && !client.is_stopped) {
                joined.quiet_until = match mode {
                    Mode::Enforce if joined.quiet_until == 0 || !is_admission => {
                        now + TIME_TO_ROLL_BACK
                    }
                    Mode::Enforce => joined.quiet_until,
                    _ => Nanos::MAX,
                };
                client.decide(too_old(budget, joined.key.clone(), verb, age, limit));
            }
            let due = (now + limit - age).max(joined.quiet_until);
            next = Some(next.map_or(due, |it| it.min(due)));
        }
        self.board.flags[client.process as usize].too_old_at.store(next.unwrap_or(0), Relaxed);
    }
}

fn too_old(
    budget: &LiveBudget,
    key: Option<String>,
    verb: Verb,
    age: Nanos,
    limit: Nanos,
) -> Decision {
    const KEY: &str = "max_transaction_age";
    let name = budget.spec.name.clone();
    let text = format!("Traffic Control: budget \"{name}\" exceeded {KEY}");
    Decision::new(Decider::Budget { id: budget.id, name, key }, budget.spec.mode, verb, KEY, text)
        .measured(as_millis(age), as_millis(limit))
        .explained(
            format!(
                "This transaction has been open for {}; the limit is {}.",
                describe(age),
                describe(limit)
            ),
            "Split the work into shorter transactions, or raise the limit.",
        )
}

/// The watch's side.
#[derive(Clone, Default)]
pub(super) struct AgeWatch {
    looked_at: Nanos,
    /// A policy's version, and its shortest limit.
    shortest: (u64, Option<Nanos>),
    /// For each process, its transaction and when that was first seen.
    transactions: Vec<(u32, Nanos)>,
}

impl AgeWatch {
    pub fn look(&mut self, tick: &mut Tick, host: &impl SnapshotHost, board: &SnapshotBoard) {
        let (now, version) = (tick.now, tick.policy_version);
        if self.shortest.0 != version {
            self.shortest = (version, tick.policy.budgets.iter().filter_map(limit_of).min());
            // Transactions that are open already may be old.
            self.transactions =
                (0..board.flags.len() as u32).map(|it| (host.transaction_of(it), 0)).collect();
        }
        let Some(shortest) =
            self.shortest.1.filter(|_| now - self.looked_at >= BETWEEN_QUESTIONS / 2)
        else {
            return;
        };
        self.looked_at = now;
        for ((process, flags), seen) in (0..).zip(board.flags).zip(&mut self.transactions) {
            let transaction =
                if flags.is_client.load(Relaxed) { host.transaction_of(process) } else { 0 };
            if seen.0 != transaction {
                *seen = (transaction, now);
            }
            // A transaction may have run no statement yet, or be older than its rule.
            let is_unchecked = || {
                now - seen.1 >= (shortest - BETWEEN_QUESTIONS).max(BETWEEN_QUESTIONS / 2)
                    && board.notes.with_rows(|_, notes| notes[process as usize].age_checked)
                        != (transaction, version)
            };
            if transaction != 0
                && ((1..=now).contains(&flags.too_old_at.load(Relaxed)) || is_unchecked())
            {
                tick.ask(process);
            }
        }
    }
}
