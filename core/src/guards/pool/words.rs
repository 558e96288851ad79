//! What the client, the log and the incident say.

use super::tables::PoolRow;
use super::watch::WatchedPool;
use crate::base::text::Text;
use crate::base::time::{MICROSECOND, Nanos, SECOND, as_millis, describe};
use crate::decisions::Decision;
use crate::decisions::Verb;
use crate::decisions::harm::{Culprit, Harm};
use crate::guards::{Client, Tick};
use crate::policy::GuardName;
use crate::policy::config::Mode;
use std::sync::atomic::Ordering::Relaxed;

/// The state of the pool when shedding began, without tags: the log and other clients read this.
pub(super) fn situation(pool: &WatchedPool) -> String {
    let (slow, size) = (pool.sample.slow.len(), pool.sample.connections);
    let crowded = pool.controller.shedding().map_or(0.0, |it| it.crowded_rate);
    let most = pool.blame.as_ref().filter(|it| it.culprit.rule.as_str().contains("query_id"));
    let most =
        most.map(|it| format!(", {} of them for {}", it.connections, it.culprit.rule.as_str()));
    format!(
        "Slow statements held {slow} of its pool's {size} connections{}. Quick statements fell from {:.0} to {crowded:.0} a second.",
        most.unwrap_or_default(),
        pool.controller.usual_rate(),
    )
}

/// `lasted` is `None` for a statement that is shed before it starts.
pub(super) fn shed(pool: &PoolRow, client: &Client, mode: Mode, lasted: Option<Nanos>) -> Decision {
    let (limit, query_id) = (pool.slow_after(), client.subject.key.query_id);
    let why = match lasted {
        Some(lasted) => format!(
            "The statement (query id {query_id}) had taken {}, and slow means {} here.",
            describe(lasted),
            describe(limit)
        ),
        None => format!(
            "The statement's query (id {query_id}) has taken over {} every time of late.",
            describe(limit)
        ),
    };
    let hint = "Retry in 1 s. The statement was rolled back. The views pools and incidents name the cause.";
    Decision::by_guard(GuardName::Pool, mode, Verb::Refuse)
        .saying(if mode == Mode::Enforce {
            "shed this statement"
        } else {
            "would have shed this statement"
        })
        .measured(lasted.map_or(f64::NAN, as_millis), as_millis(limit))
        .explained(format!("{why} {}", pool.situation.load()), hint)
}

pub(super) fn harm(pool: &WatchedPool, row: &PoolRow, mode: Mode, tick: &Tick) -> Option<Harm> {
    let (blame, episode, shedding) =
        (pool.blame.as_ref()?, pool.controller.episode.as_ref()?, pool.controller.shedding()?);
    let Culprit { username, application_name, rule, .. } = &blame.culprit;
    let owner =
        Some(application_name.as_str()).filter(|it| !it.is_empty()).unwrap_or(username.as_str());
    let mut summary = format!(
        "{} held {} of {owner}'s {} connections. Other queries fell from {:.0} to {:.0} a second.",
        blame.in_words,
        blame.connections,
        pool.sample.connections.max(blame.connections as u32),
        pool.controller.usual_rate(),
        shedding.crowded_rate,
    );
    summary[..1].make_ascii_uppercase();
    let action = match mode {
        Mode::Enforce => {
            format!("The pool guard shed {} calls.", row.shed.load(Relaxed) - pool.shed_before)
        }
        _ => {
            let rate = episode.slow_rate.min(pool.controller.usual_rate());
            let calls =
                rate * (tick.now - shedding.since) as f64 / SECOND as f64 - f64::from(episode.slow);
            format!(
                "The pool guard is in warn; it would have shed about {:.0} calls.",
                calls.max(blame.connections as f64)
            )
        }
    };
    let places = pool.controller.places();
    let advice = format!(
        "Find why these statements are slow: a lock, a changed plan or a lost index. Until then, {}cap them with \
         no queue: SELECT traffic_control.throttle('{}', '{{\"max_concurrency\": {places}, \"refusal_delay\": 0}}').",
        if mode == Mode::Enforce {
            "let the guard work, or "
        } else {
            "set traffic_control.protect = all, or "
        },
        rule.as_str().replace('\'', "''"),
    );
    let at = tick.shared.host.date();
    Some(Harm {
        guard: GuardName::Pool,
        key: row.key.load(Relaxed),
        summary: Text::new(&summary),
        action: Text::new(&action),
        advice: Text::new(&advice),
        culprit: blame.culprit,
        since: at - (tick.now - episode.since) / MICROSECOND,
        at,
    })
}
