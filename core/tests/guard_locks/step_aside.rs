//! The policy of tries, against holders that come and go on a fake clock.

use traffic_control_core::base::ids::BudgetId;
use traffic_control_core::base::time::{MILLISECOND as MS, MINUTE, Nanos, SECOND};
use traffic_control_core::guards::locks::step_aside::{
    BlockingLimit, GUARD_LIMIT, HolderId, LOOK_EVERY, Sight, Timeouts, Tries, WaitStep,
};
use traffic_control_core::guards::locks::{DdlChoice, Membership, Obstacle};
use traffic_control_core::policy::config::Mode;

const GUARD: BlockingLimit =
    BlockingLimit { bucket: None, max_blocking: GUARD_LIMIT, mode: Mode::Enforce };
const DEFAULTS: Timeouts = Timeouts { lock: None, deadlock: SECOND, has_deadline: false };

fn budget(max_blocking: Nanos, mode: Mode) -> BlockingLimit {
    BlockingLimit { bucket: Some(Membership { budget: BudgetId(1), key: 0 }), max_blocking, mode }
}

fn blocking(limits: &[BlockingLimit]) -> Sight {
    Sight { limits: limits.to_vec(), at_stake: limits.to_vec(), ..Sight::default() }
}

#[derive(Debug, Default)]
struct Story {
    /// When each try that it left began, and how long that was.
    tries: Vec<(Nanos, Nanos)>,
    checks: Vec<Nanos>,
    warnings: Vec<Nanos>,
    granted: Option<Nanos>,
    timed_out: Option<Nanos>,
}

impl Story {
    fn lengths(&self) -> Vec<Nanos> {
        self.tries.iter().map(|&(_, length)| (length - LOOK_EVERY) / MS).collect()
    }
}

/// Each holder has a start and an end. Those that start during a try queue behind it.
fn play(timeouts: Timeouts, sight: &Sight, holders: &[(Nanos, Nanos)]) -> Story {
    let in_the_way = |since: Nanos, now: Nanos| -> Vec<HolderId> {
        let holds =
            |&at: &HolderId| holders[at as usize].0 <= since && now < holders[at as usize].1;
        (0..holders.len() as HolderId).filter(holds).collect()
    };
    let (mut tries, mut story, mut now, mut since) = (Tries::new(timeouts), Story::default(), 0, 0);
    tries.begin_waiting(1, now);
    while now < MINUTE {
        if in_the_way(since, now).is_empty() {
            return Story { granted: Some(now), ..story };
        }
        now += LOOK_EVERY;
        match tries.look(sight, now) {
            WaitStep::Stay => {}
            WaitStep::TimeOut => return Story { timed_out: Some(now), ..story },
            WaitStep::CheckForDeadlock => story.checks.push(now),
            WaitStep::Tell(_) => story.warnings.push(now),
            WaitStep::Leave(_) => {
                story.tries.push((since, now - since));
                since = tries.stepped_aside(in_the_way(since, now), now);
                now = since;
                tries.try_again(&in_the_way(now, now), now);
                tries.begin_waiting(1, now);
            }
        }
    }
    story
}

fn overlapping(length: Nanos) -> Vec<(Nanos, Nanos)> {
    (-10..2000).map(|n| (n * length / 10, n * length / 10 + length)).collect()
}

const LONG: (Nanos, Nanos) = (0, 10 * SECOND);

#[test]
fn behind_one_long_holder_tries_stay_short_and_a_second_apart() {
    let story = play(DEFAULTS, &blocking(&[GUARD]), &[overlapping(20 * MS), vec![LONG]].concat());
    assert_eq!(story.lengths(), [200, 50, 50, 50, 50, 50, 50, 50, 50, 50]);
    let gaps = story.tries.windows(2).map(|pair| pair[1].0 - pair[0].0 - pair[0].1);
    assert!(gaps.into_iter().all(|gap| (700 * MS..=SECOND).contains(&gap)), "{story:?}");
    assert!(story.granted.is_some_and(|at| at < 11_100 * MS));
}

#[test]
fn a_busy_table_gets_its_migration_if_its_readers_fit_in_two_seconds() {
    for length in (50..=2000).step_by(50) {
        let story = play(DEFAULTS, &blocking(&[GUARD]), &overlapping(length * MS));
        assert!(story.granted.is_some_and(|at| at < 15 * SECOND), "{length} ms: {story:?}");
        assert!(story.lengths().iter().all(|&it| it <= 2000), "{length} ms: {story:?}");
    }
    let story = play(DEFAULTS, &blocking(&[GUARD]), &overlapping(500 * MS));
    assert_eq!(story.lengths(), [200, 400]);
}

#[test]
fn tries_do_not_grow_behind_holders_that_none_could_outlast() {
    let story = play(DEFAULTS, &blocking(&[GUARD]), &overlapping(5 * SECOND));
    assert_eq!((story.granted, story.lengths().into_iter().max()), (None, Some(400)));
}

#[test]
fn it_stays_if_it_blocks_nobody_or_has_an_obstacle() {
    for sight in
        [blocking(&[]), Sight { obstacle: Some(Obstacle::Concurrently), ..blocking(&[GUARD]) }]
    {
        let story = play(DEFAULTS, &sight, &[LONG]);
        assert_eq!((story.tries.len(), story.checks.len(), story.granted), (0, 0, Some(LONG.1)));
    }
}

#[test]
fn blocking_counts_from_the_first_of_an_unbroken_run_of_waiters() {
    let mut tries = Tries::new(DEFAULTS);
    tries.begin_waiting(1, 0);
    let (some, none) = (blocking(&[GUARD]), blocking(&[]));
    for (sight, at) in [(&some, 10), (&none, 150), (&some, 160), (&some, 350)] {
        assert_eq!(tries.look(sight, at * MS), WaitStep::Stay);
    }
    assert!(
        matches!(tries.look(&some, 360 * MS), WaitStep::Leave(DdlChoice::StepAside(it)) if it.blocked_for == 200 * MS)
    );
}

#[test]
fn under_the_guard_a_statement_with_a_timeout_keeps_its_place_and_says_so_once() {
    let (lock, has_deadline) = (Some(SECOND), true);
    for timeouts in [Timeouts { lock, ..DEFAULTS }, Timeouts { has_deadline, ..DEFAULTS }] {
        let story = play(timeouts, &blocking(&[GUARD]), &overlapping(800 * MS));
        assert_eq!(
            (story.tries.len(), story.warnings.len(), story.granted),
            (0, 1, Some(800 * MS))
        );
    }
}

#[test]
fn it_is_expected_to_step_aside_only_if_it_would() {
    let will = |timeouts, sight| Tries::new(timeouts).will_step_aside(&sight);
    let timed = Timeouts { has_deadline: true, ..DEFAULTS };
    assert!(will(DEFAULTS, blocking(&[GUARD])));
    assert!(will(timed, blocking(&[GUARD, budget(SECOND, Mode::Enforce)])));
    assert!(!will(timed, blocking(&[GUARD])));
    assert!(!will(DEFAULTS, blocking(&[budget(SECOND, Mode::Warn)])));
    assert!(!will(DEFAULTS, Sight { obstacle: Some(Obstacle::Deadlock), ..blocking(&[GUARD]) }));
}

#[test]
fn under_a_budget_lock_timeout_counts_across_tries() {
    let sight = blocking(&[budget(GUARD_LIMIT, Mode::Enforce)]);
    for limit in (250..6000).step_by(37).map(|millis| millis * MS) {
        let story = play(Timeouts { lock: Some(limit), ..DEFAULTS }, &sight, &[LONG]);
        let late_by = story.timed_out.map(|at| at - limit);
        assert!(late_by.is_some_and(|it| (0..=2 * LOOK_EVERY).contains(&it)), "{limit}: {story:?}");
    }
}

#[test]
fn a_holder_that_goes_in_time_causes_no_lock_timeout() {
    let timeouts = Timeouts { lock: Some(1500 * MS), ..DEFAULTS };
    let sight = blocking(&[budget(GUARD_LIMIT, Mode::Enforce)]);
    assert!(play(timeouts, &sight, &[(0, 1490 * MS)]).granted.is_some());
}

#[test]
fn each_table_has_a_lock_timeout_of_its_own() {
    let mut tries = Tries::new(Timeouts { lock: Some(SECOND), deadlock: MINUTE, ..DEFAULTS });
    for (table, from, to) in [(1, 0, 900), (2, 900, 1000)] {
        tries.begin_waiting(table, from * MS);
        tries.end_waiting(to * MS);
    }
    tries.begin_waiting(2, SECOND);
    assert_eq!(tries.look(&blocking(&[]), 1890 * MS), WaitStep::Stay);
    assert_eq!(tries.look(&blocking(&[]), 1900 * MS), WaitStep::TimeOut);
}

#[test]
fn deadlock_timeout_counts_across_tries_and_comes_again_for_an_autovacuum() {
    assert_eq!(play(DEFAULTS, &blocking(&[GUARD]), &[LONG]).checks, [SECOND + LOOK_EVERY]);
    let sight = Sight { is_behind_autovacuum: true, ..blocking(&[GUARD]) };
    let story = play(DEFAULTS, &sight, &[LONG]);
    assert_eq!((story.checks[0], story.checks.len()), (SECOND + LOOK_EVERY, story.tries.len() - 1));
}

#[test]
fn warn_mode_warns_once_and_does_not_hinder_another_limit() {
    let warning = budget(100 * MS, Mode::Warn);
    let story = play(DEFAULTS, &blocking(&[warning]), &[LONG]);
    assert_eq!((story.warnings.len(), story.tries.len()), (1, 0));
    let story = play(DEFAULTS, &blocking(&[warning, GUARD]), &[LONG]);
    assert_eq!((story.warnings.len(), story.lengths()[0]), (1, 200));
}

#[test]
fn a_limit_above_two_seconds_is_neither_cut_nor_lengthened() {
    let limit = budget(3 * SECOND, Mode::Enforce);
    let story = play(DEFAULTS, &blocking(&[limit]), &overlapping(3500 * MS));
    assert!(story.lengths().len() > 2 && story.lengths().iter().all(|&it| it == 3000), "{story:?}");
}
