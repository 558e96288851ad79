//! The sentences for an episode that is pieced together from a guard's decisions.

use super::decided::{ActedOn, DecidedEpisode};
use super::{IncidentText, NamedCulprit};
use crate::base::size;
use crate::base::time::{Nanos, describe};
use crate::decisions::Verb;
use crate::policy::GuardName;

pub(super) fn account(episode: &DecidedEpisode) -> IncidentText {
    let cpu_of = |it: &ActedOn| {
        it.subject.query_id.and_then(|id| episode.cpu_by_query.get(&id).copied()).unwrap_or(0)
    };
    // Of equals, the last is taken, and so after the reversal the earliest.
    let Some(suspect) = episode.suspects.iter().rev().max_by_key(|it| (cpu_of(it), it.decisions))
    else {
        return IncidentText::default();
    };
    let (summary, advice, culprit) = match episode.guard {
        GuardName::Cpu => cpu(episode, suspect, cpu_of(suspect)),
        GuardName::Locks => locks(episode, suspect),
        _ => memory_or_disk(episode, suspect),
    };
    let (kind, action) = (episode.guard.to_string(), action(episode));
    IncidentText { kind, summary, action, advice: advice.to_owned(), culprit }
}

type Told = (String, &'static str, NamedCulprit);

fn cpu(episode: &DecidedEpisode, ActedOn { pid, subject, .. }: &ActedOn, used: Nanos) -> Told {
    let (share, who) =
        (100 * i128::from(used) / i128::from(episode.cpu_total.max(1)), subject.in_words());
    let summary = match used {
        0 => format!("Long statements, such as this one ({who}), saturated the CPUs."),
        _ => format!(
            "Long statements saturated the CPUs. This query ({who}) used {} of CPU, {share}% of that \
             of all statements.",
            describe(used)
        ),
    };
    // With many different long queries, a rule for one of them would not help.
    let rule = if share >= 25 { subject.rule_for_statement() } else { subject.rule_for_client() };
    let advice = "If this query used to be quick, look for a lost index or a new plan. Otherwise give \
                  its rule a budget with a low priority or a server_share.";
    (summary, advice, NamedCulprit::new(*pid, subject, rule))
}

fn locks(episode: &DecidedEpisode, first: &ActedOn) -> Told {
    const FOR_DDL: &str = "Let that transaction finish, or end it with pg_terminate_backend(). Run \
                           migrations while no long transaction uses their tables.";
    const FOR_IDLE: &str = "End that transaction, if need be with pg_terminate_backend(). Make the \
                            application commit before it waits for anything else.";
    let ddl = |it: &ActedOn| format!("DDL in process {} ({})", it.pid, it.subject.in_words());
    let Some(head) = &episode.head else {
        let summary =
            format!("{} waited for a lock, and kept queries waiting behind it.", ddl(first));
        return (
            summary,
            FOR_DDL,
            NamedCulprit::new(first.pid, &first.subject, first.subject.rule_for_client()),
        );
    };
    let (pid, subject) = (head.blocker.pid, &*head.blocker.subject);
    let holder = match (pid, head.blocker.is_idle) {
        (0, _) => "A prepared transaction held a lock".to_owned(),
        (_, true) => format!(
            "Process {pid} ({}) held a lock while idle in a transaction",
            subject.in_words()
        ),
        (_, false) => format!(
            "Process {pid} ({}) held a lock while it ran this statement",
            subject.in_words()
        ),
    };
    let mut summary =
        format!("{holder}, and kept {} waiting.", counted(head.most_waiters as u64, "session"));
    if let Some(migration) = episode.suspects.iter().find(|it| it.pid != pid) {
        summary += &format!(" {} waited for it, and queries queued behind that.", ddl(migration));
    }
    let advice = if head.blocker.is_idle { FOR_IDLE } else { FOR_DDL };
    (summary, advice, NamedCulprit::new(pid, subject, subject.rule_for_client()))
}

fn memory_or_disk(episode: &DecidedEpisode, ActedOn { pid, subject, .. }: &ActedOn) -> Told {
    let (value, threshold) = episode.measured;
    let [amount, limit] = [value, threshold].map(|it| size::describe(it as i64));
    let (what, advice) = match episode.guard {
        GuardName::Memory => (
            "memory",
            "Make this query need less memory, or run fewer at once. A budget with max_memory or \
             max_concurrency caps it.",
        ),
        _ => (
            "space for temporary files",
            "Make this query sort or hash less, or free some disk space. A budget with max_temp caps it.",
        ),
    };
    // The guard measures either what all statements hold, or what is left free.
    let figures = match value > threshold {
        true => format!("Statements held {amount}, and the limit is {limit}."),
        false => format!("{amount} was free, and the reserve is {limit}."),
    };
    let holder = if subject.query.is_some() { "query" } else { "connection" };
    let summary = format!(
        "The server ran short of {what}. {figures} This {holder} ({}) held the most.",
        subject.in_words()
    );
    (summary, advice, NamedCulprit::new(*pid, subject, subject.rule_for_statement()))
}

fn action(episode: &DecidedEpisode) -> String {
    let deeds = |is_enforced: bool| {
        let counts = episode.counts.iter().filter(|it| it.1 == is_enforced);
        let deeds = counts.map(|&(verb, _, count)| match verb {
            Verb::Pause if is_enforced && episode.paused > 0 => {
                format!("paused long statements for {} in all", describe(episode.paused))
            }
            Verb::Pause | Verb::Queue => format!("paused {}", counted(count, "long statement")),
            Verb::StepAside if count == 1 => "made the DDL step aside".to_owned(),
            Verb::StepAside => format!("made the DDL step aside {}", counted(count, "time")),
            Verb::Refuse => format!("refused {}", counted(count, "statement")),
            Verb::Stop => format!("stopped {}", counted(count, "statement")),
            Verb::RefuseConnection => format!("refused {}", counted(count, "connection")),
            Verb::Close => format!("closed {}", counted(count, "connection")),
            Verb::Report => "could not safely act, so it only reported this".to_owned(),
        });
        deeds.reduce(|all, one| format!("{all} and {one}"))
    };
    let guard = episode.guard;
    let done = deeds(true).map(|it| format!("The {guard} guard {it}."));
    let warned =
        deeds(false).map(|it| format!("The {guard} guard is in warn; it would have {it}."));
    let fails = |it: &(Verb, bool, u64)| {
        matches!(it.0, Verb::Refuse | Verb::Stop | Verb::RefuseConnection | Verb::Close)
    };
    let harmless =
        (!episode.counts.iter().any(fails)).then(|| "That fails no statement.".to_owned());
    [done, warned, harmless].into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
