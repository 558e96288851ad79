//! Which statement is stopped for memory or temporary files.

use traffic_control_core::base::size::MEGABYTE;
use traffic_control_core::base::time::MILLISECOND;
use traffic_control_core::guards::holdings::Room;
use traffic_control_core::guards::holdings::choice::Choice::{Await, Nobody, Stop};
use traffic_control_core::guards::holdings::choice::{
    Bound, Contender, MATERIAL, PATIENCE, choose, total,
};
use traffic_control_core::policy::config::Mode::{Enforce, Warn};

const LIMIT: Bound = Bound::Total(200 * MEGABYTE);

fn holding<const N: usize>(megabytes: [i64; N]) -> [Contender; N] {
    megabytes.map(|it| Contender { size: it * MEGABYTE, ..Contender::default() })
}

fn room(free: i64, reserve: i64) -> Bound {
    Bound::Room(Room { free: free * MEGABYTE, reserve: reserve * MEGABYTE })
}

#[test]
fn the_largest_goes_first_and_the_next_a_second_later() {
    assert_eq!(choose(&holding([80, 119, 1]), LIMIT, Enforce, 0), Nobody);
    let mut contenders = holding([150, 160, 0]);
    assert_eq!(choose(&contenders, LIMIT, Enforce, 0), Stop(1));
    contenders[1].stopped_at = Some(0);
    assert_eq!(choose(&contenders, LIMIT, Enforce, PATIENCE - 1), Await);
    assert_eq!(choose(&contenders, LIMIT, Enforce, PATIENCE), Stop(0));
    contenders[0].stopped_at = Some(PATIENCE);
    assert_eq!(choose(&contenders, LIMIT, Enforce, 2 * PATIENCE), Nobody);
}

#[test]
fn a_small_statement_that_another_limit_stopped_is_awaited_only_if_that_is_enough() {
    for (other, choice) in [(199, Await), (250, Stop(1))] {
        let mut contenders = holding([5, other]);
        contenders[0].stopped_at = Some(0);
        assert_eq!(choose(&contenders, LIMIT, Enforce, 0), choice);
    }
}

#[test]
fn a_commit_counts_but_is_never_chosen() {
    let mut contenders = holding([190, 20]);
    contenders[0].cannot_be_stopped = true;
    assert_eq!(choose(&contenders, LIMIT, Enforce, 0), Stop(1));
}

#[test]
fn warnings_go_to_those_that_would_have_been_stopped() {
    let mut contenders = holding([150, 160, 100]);
    assert_eq!(choose(&contenders, LIMIT, Warn, 0), Stop(1));
    contenders[1].is_warned = true;
    assert_eq!(choose(&contenders, LIMIT, Warn, 0), Stop(0));
    contenders[0].is_warned = true;
    assert_eq!(choose(&contenders, LIMIT, Warn, 0), Nobody);
    assert_eq!(choose(&contenders, LIMIT, Enforce, 0), Stop(1));
}

#[test]
fn a_guard_stops_only_a_material_part_of_what_is_short() {
    for (held, free, reserve, choice) in [
        (900, 5000, 5000, Nobody),
        (900, 4999, 5000, Stop(0)),
        (15, 4999, 5000, Nobody),
        (100, 2000, 5000, Nobody),
        (300, 1800, 5000, Stop(0)),
        (20, 100, 5000, Stop(0)),
    ] {
        let chosen = choose(&holding([held]), room(free, reserve), Enforce, 0);
        assert_eq!(chosen, choice, "{held} MB held and {free} free");
    }
    assert!(matches!(choose(&holding([9; 90]), room(99, 100), Enforce, 0), Stop(_)));
    assert_eq!(choose(&holding([9; 5]), room(99, 100), Enforce, 0), Nobody);
    // None is a large part alone, but nothing else is to blame.
    assert!(matches!(choose(&holding([20; 100]), room(3100, 5000), Enforce, 0), Stop(_)));
}

/// Greedy statements that retry, and a small one. Some victims take long to let go.
#[test]
fn the_peak_stays_near_the_limit_and_the_small_statement_lives() {
    for seed in 0..200 {
        let mut dice = fastrand::Rng::with_seed(seed);
        let (greedy, step) = (dice.usize(1..12), dice.i64(1..=4) * MEGABYTE);
        let limit = dice.i64(13..40) * MATERIAL;
        let mut contenders = vec![holding([0])[0]; greedy + 1];
        contenders[greedy].size = MEGABYTE / 2;
        let (mut gone_at, mut is_paused) = (vec![0; greedy], vec![false; greedy]);
        let (mut stops, mut last_stop) = (0, None::<(usize, i64)>);
        for now in (0..3000).map(|tick| tick * 4 * MILLISECOND) {
            let me = dice.usize(..greedy);
            if contenders[me].stopped_at.is_some() {
                if now >= gone_at[me] {
                    (contenders[me], is_paused[me]) = (holding([0])[0], false);
                    last_stop.take_if(|(victim, _)| *victim == me);
                }
                continue;
            }
            contenders[me].size += if is_paused[me] { 0 } else { step };
            let held = total(contenders.iter());
            let bound = match seed % 2 {
                0 => Bound::Total(limit),
                _ => Bound::Room(Room { free: 2 * limit - held, reserve: limit }),
            };
            let choice = choose(&contenders, bound, Enforce, now);
            is_paused[me] = choice != Nobody;
            if let Stop(victim) = choice {
                assert!(held > limit && victim != greedy, "seed {seed}");
                let is_running = |it: &&Contender| it.stopped_at.is_none();
                let largest = contenders.iter().filter(is_running).map(|it| it.size).max();
                assert_eq!(Some(contenders[victim].size), largest, "seed {seed}");
                assert!(last_stop.is_none_or(|(_, at)| now - at >= PATIENCE), "seed {seed}");
                contenders[victim].stopped_at = Some(now);
                let is_stuck = seed % 2 == 0 && seed % 3 == 0 && stops == 0;
                gone_at[victim] =
                    now + dice.i64(1..200) * MILLISECOND + 2 * PATIENCE * i64::from(is_stuck);
                (stops, last_stop) = (stops + 1, Some((victim, now)));
            }
            assert!(held <= limit + 2 * greedy as i64 * step, "seed {seed}: {held} of {limit}");
        }
        assert!(stops > 1, "seed {seed}");
    }
}
