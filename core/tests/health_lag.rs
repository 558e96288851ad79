//! Replication lag on a fake clock.

use traffic_control_core::base::time::{MILLISECOND, Nanos, SECOND, as_millis};
use traffic_control_core::measure::health::Lsn;
use traffic_control_core::measure::health::lag::{Lag, LagTracker, MISSED_FOR, Standby};

const TICK: Nanos = 250 * MILLISECOND;

fn standby(pid: i32, name: &str, replayed: Lsn) -> Standby {
    Standby { pid, name: name.to_owned(), replayed, rough_lag: 0 }
}

#[derive(Default)]
struct Primary {
    tracker: LagTracker,
    ignored: Vec<String>,
    now: Nanos,
}

impl Primary {
    fn sample(&mut self, head: Lsn, standbys: &[Standby]) -> Lag {
        self.now += TICK;
        (self.tracker).sample(head, standbys.to_vec(), &self.ignored, self.now)
    }

    fn sample_one(&mut self, head: Lsn, replayed: Lsn) -> Lag {
        self.sample(head, &[standby(1, "one", replayed)])
    }

    /// With its one standby half a second behind.
    fn lagging() -> Self {
        let mut primary = Self::default();
        for head in [100, 200, 200, 200] {
            primary.sample_one(head, 100);
        }
        primary
    }
}

#[test]
fn the_first_change_after_an_idle_hour_is_young() {
    let mut primary = Primary::default();
    assert!(!primary.sample_one(100, 100).needs_heartbeat);
    primary.now += 3600 * SECOND;
    let ages = [(); 3].map(|()| primary.sample_one(200, 100).reading.value);
    assert_eq!(ages, [0.0, 250.0, 500.0]);
}

#[test]
fn wal_in_flight_is_no_lag() {
    let mut primary = Primary::default();
    for tick in 1..100 {
        let lag = primary.sample_one(tick * tick * 1000, tick * tick * 1000 - 900);
        assert_eq!((lag.reading.worst(), lag.needs_heartbeat), (0.0, false));
    }
}

#[test]
fn only_a_quiet_primary_with_a_lagging_standby_needs_a_heartbeat() {
    let mut primary = Primary::lagging();
    assert!(primary.sample_one(200, 100).needs_heartbeat);
    assert!(!primary.sample_one(300, 100).needs_heartbeat);
    assert!(!primary.sample_one(300, 324).needs_heartbeat);
}

#[test]
fn a_standby_that_stands_still_is_judged_by_age_alone() {
    let mut primary = Primary::default();
    primary.sample_one(1000, 999);
    for tick in 1..20 {
        let reading = primary.sample_one(tick * 1_000_000, 1000).reading;
        assert_eq!(reading.projected, reading.value);
    }
}

#[test]
fn a_slow_spell_is_forgotten_once_the_standby_has_caught_up() {
    let mut primary = Primary::default();
    let slow = [1, 2, 3, 4].map(|replayed| primary.sample_one(1000, replayed));
    assert_eq!(slow[3].reading.projected.round(), 996.0 * 250.0);
    assert_eq!(primary.sample_one(9000, 1000).reading.worst(), 0.0);
}

#[test]
fn postgres_dates_only_the_wal_from_before_the_first_sample() {
    let mut primary = Primary::default();
    let mut age = |head, replayed| {
        let mut standby = standby(1, "one", replayed);
        standby.rough_lag = 60 * SECOND;
        primary.sample(head, &[standby]).reading.value
    };
    assert_eq!([age(500, 1), age(600, 2)], [0.0, 60_000.0]);
    assert_eq!(age(600, 500), 250.0);
}

#[test]
fn a_standby_that_left_while_behind_is_missed_for_a_while() {
    let mut primary = Primary::lagging();
    assert_eq!(primary.sample(200, &[]).missing.as_deref(), Some("one"));
    primary.now += MISSED_FOR - 2 * TICK;
    assert!(primary.sample(200, &[]).missing.is_some());
    assert!(primary.sample(200, &[]).missing.is_none());
}

#[test]
fn a_standby_that_left_caught_up_or_is_ignored_is_not_missed() {
    let mut primary = Primary::lagging();
    primary.sample_one(200, 200);
    assert_eq!(primary.sample(200, &[]).missing, None);

    let mut primary = Primary::lagging();
    primary.sample(200, &[]);
    primary.ignored.push("one".to_owned());
    assert_eq!(primary.sample(200, &[]).missing, None);
}

#[test]
fn a_returning_standby_keeps_its_age_and_a_namesake_does_not_stand_in_for_it() {
    let mut primary = Primary::lagging();
    let namesake = standby(2, "one", 200);
    primary.sample(200, &[standby(1, "one", 100), namesake.clone()]);
    let alone = std::slice::from_ref(&namesake);
    assert!(primary.sample(200, alone).missing.is_some());
    let lag = primary.sample(200, &[standby(3, "one", 100), namesake]);
    assert_eq!((lag.missing, lag.reading.value), (None, 1250.0));
}

#[test]
fn an_import_that_obeys_the_threshold_stays_under_twice_it() {
    let threshold = as_millis(5 * SECOND);
    for times_slower in [2, 4, 6, 10] {
        let mut primary = Primary::default();
        let (mut head, mut replayed, mut ages) = (1, 1, Vec::new());
        for _ in 0..1000 {
            let reading = primary.sample_one(head, replayed).reading;
            ages.push(reading.value);
            if reading.worst() <= threshold {
                head += 1000 * times_slower;
            }
            replayed = head.min(replayed + 1000);
        }
        let mean = ages.iter().sum::<f64>() / ages.len() as f64;
        assert!(ages.iter().all(|&age| age < 2.0 * threshold));
        assert!((0.7..1.2).contains(&(mean / threshold)), "{mean}");
    }
}
