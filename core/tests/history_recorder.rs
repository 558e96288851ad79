//! From samples to seconds and incidents, with a made-up clock.

use bytemuck::Zeroable;
use std::path::PathBuf;
use std::rc::Rc;
use traffic_control_core::base::size::{GIGABYTE, MEGABYTE};
use traffic_control_core::base::text::Text;
use traffic_control_core::base::time::{MILLISECOND, Nanos, SECOND};
use traffic_control_core::decisions::events::Event;
use traffic_control_core::decisions::harm::{Harm, HarmTable};
use traffic_control_core::decisions::{Outcome, Verb};
use traffic_control_core::history::incidents::Reported;
use traffic_control_core::history::incidents::{
    Decided, DiskForecast, IdForecast, IdKind, IdSupply, Incident, Incidents, RecorderState,
    VacuumObstacle,
};
use traffic_control_core::history::lock_chains::{self, QueuedProcess};
use traffic_control_core::history::{
    ChainHead, ClientStatement, HeldBack, HistoryFiles, Period, Recorder, RowName, SampledSession,
    SamplingPace, ServerSample, Sum,
};
use traffic_control_core::measure::model::Cost;
use traffic_control_core::measure::usage::{Load, News, UsageKind};
use traffic_control_core::policy::GuardName;

fn subject(application: &str) -> Rc<ClientStatement> {
    Rc::new(ClientStatement {
        username: "app".into(),
        application_name: application.into(),
        ..ClientStatement::default()
    })
}

fn session(pid: i32, wait: &str) -> SampledSession {
    let (subject, wait) = (subject("shop"), RowName::of_wait(wait));
    SampledSession {
        pid,
        since: 0,
        names: subject.names().into(),
        subject,
        wait,
        hold: HeldBack::None,
        blocker: None,
        unreported_cpu: None,
    }
}

fn decision(guard: &str, verb: Verb, outcome: Outcome, pid: i32, millis: i64) -> Event {
    let (reason, username) = (Text::new(guard), Text::new("app"));
    Event { at: millis * 1000, pid, verb, outcome, reason, username, ..Event::zeroed() }
}

fn of_user(second: &Period) -> Option<&traffic_control_core::history::Figures> {
    second.rows().find(|it| it.name.label.dimension == "username").map(|it| &it.figures)
}

#[test]
fn uneven_samples_fill_each_second_and_a_jump_of_the_clock_fills_none() {
    let (mut recorder, mut seconds) = (Recorder::new(0), Vec::new());
    for millis in [70, 900, 1010, 4500, 5000, 9_000_000, 9_001_000, 2000, 3000] {
        let sessions = vec![session(1, "CPU"), session(2, "CPU")];
        seconds.extend(recorder.add(&ServerSample {
            date: millis * 1000,
            sessions,
            ..ServerSample::default()
        }));
    }
    let busy = seconds.iter().filter_map(|(time, it)| Some((*time, of_user(it)?)));
    let busy = Vec::from_iter(busy.map(|(time, it)| (time, it.session_millis(), it.peak_sessions)));
    assert_eq!(busy, [0, 1, 2, 3, 4, 9000, 2].map(|time| (time, 2000.0, 2)));
}

#[test]
fn refusals_that_were_missed_are_counted_like_those_that_were_read() {
    let events = vec![decision("max_concurrency", Verb::Refuse, Outcome::Refused, 1, 0); 10];
    let seconds = Recorder::new(0).add(&ServerSample {
        date: 1_000_000,
        events,
        events_missed: 90,
        ..ServerSample::default()
    });
    assert_eq!(of_user(&seconds[0].1).unwrap()[Sum::Refused], 100.0);
}

#[test]
fn costly_samples_are_taken_less_often_and_one_ends_each_second() {
    for (cost, expected) in [(20_000, 9..12), (2 * MILLISECOND, 2..4)] {
        let (mut pace, mut now, mut cpu, mut times) = (SamplingPace::new(0), 0, 0, Vec::new());
        while now < 200 * SECOND {
            cpu += cost;
            now += pace.until_next_sample(cpu, now / 1000) / 1000 * 1000;
            times.push(now);
        }
        assert!(expected.contains(&(times.len() / 200)), "{} samples", times.len());
        assert!(cpu * 100 < now && (1..200).all(|it| times.contains(&(it * SECOND))));
    }
}

/// Feeds samples, one for each 100 ms, to the incidents of the guards that only decide.
struct Night {
    store: HistoryFiles,
    decided: Decided,
    incidents: Incidents,
    millis: i64,
}

impl Night {
    fn new(test: &str) -> Self {
        let directory =
            PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("history_recorder").join(test);
        let _may_not_exist = std::fs::remove_dir_all(&directory);
        let store = HistoryFiles { directory, limit: 1 << 24, is_durable: false };
        let incidents = Incidents::resume(&store, &RecorderState::default(), None);
        Self { store, decided: Decided::default(), incidents, millis: 0 }
    }

    fn pass(
        &mut self,
        millis: i64,
        sessions: &[SampledSession],
        decisions: &[(&str, Verb, Outcome, i32)],
    ) {
        let mut events = Vec::from_iter(
            decisions.iter().map(|it| decision(it.0, it.1, it.2, it.3, self.millis)),
        );
        for _ in 0..millis / 100 {
            self.millis += 100;
            let (sessions, events, now) =
                (sessions.to_vec(), std::mem::take(&mut events), self.millis * MILLISECOND);
            let sample = ServerSample {
                date: self.millis * 1000,
                sessions,
                events,
                ..ServerSample::default()
            };
            self.decided
                .add(&sample, 2.0, now)
                .into_iter()
                .for_each(|it| self.incidents.report(it, now));
            self.incidents.end_quiet(now);
            self.incidents.save(&self.store).unwrap();
        }
    }

    fn all(&self) -> Vec<Incident> {
        Incident::all(&self.store, self.incidents.state().incidents)
    }
}

#[test]
fn a_shortage_of_cpu_is_one_incident_while_statements_pause_and_none_if_it_is_brief() {
    let mut night = Night::new("cpu");
    let (paused, decided) = (
        [SampledSession { hold: HeldBack::PausedByCpuGuard, ..session(1, "paused") }],
        [("cpu", Verb::Pause, Outcome::Paused, 1)],
    );
    night.pass(200, &paused, &decided);
    night.pass(10_000, &[], &[]);
    assert_eq!(night.all(), []);
    night.pass(60_000, &paused, &decided);
    night.pass(10_000, &[], &[]);
    let [incident] = &night.all()[..] else { panic!("{:?}", night.all()) };
    assert_eq!((incident.started, incident.ended()), (10_200_000, Some(70_200_000)));
    assert_eq!(
        incident.account.action,
        "The cpu guard paused long statements for 60 s in all. That fails no statement."
    );
    assert_eq!(night.incidents.take_log_lines().len(), 2);
}

#[test]
fn a_migration_and_the_idle_transaction_in_its_way_are_one_incident_about_that_transaction() {
    let mut night = Night::new("locks");
    let blocker = Some(Rc::new(ChainHead { pid: 7, subject: subject("reports"), is_idle: true }));
    let waiting = [1, 2, 3]
        .map(|pid| SampledSession { blocker: blocker.clone(), ..session(pid, "Lock:relation") });
    night.pass(300, &[], &[("locks", Verb::StepAside, Outcome::Warned, 1)]);
    night.pass(20_000, &waiting, &[]);
    night.pass(1000, &waiting, &[("locks", Verb::Close, Outcome::Warned, 7)]);
    night.pass(100, &[], &[("locks", Verb::Close, Outcome::Cancelled, 99)]);
    let [first, unrelated] = &night.all()[..] else { panic!("{:?}", night.all()) };
    let account = &first.account;
    assert_eq!(
        (account.culprit.pid, account.culprit.application_name.as_deref()),
        (Some(7), Some("reports"))
    );
    assert!(account.summary.contains("kept 3 sessions waiting"), "{}", account.summary);
    assert!(account.action.contains("would have made the DDL step aside and closed 1 connection"));
    assert_eq!(unrelated.account.culprit.pid, Some(99));
}

#[test]
fn a_crash_ends_an_open_incident_and_ids_go_on() {
    let mut night = Night::new("crash");
    let stop = [("memory", Verb::Stop, Outcome::Cancelled, 1)];
    night.pass(10_000, &[], &stop);
    night.pass(100, &[], &stop);
    night.incidents.state().save(&night.store).unwrap();
    night.incidents =
        Incidents::resume(&night.store, &RecorderState::load(&night.store), Some(12_000_000));
    night.decided = Decided::default();
    night.pass(100, &[], &stop);
    let ends = Vec::from_iter(night.all().iter().map(|it| (it.id, it.ended())));
    assert_eq!(ends, [(1, Some(100_000)), (2, Some(12_000_000)), (3, None)]);
}

#[test]
fn ids_warn_only_when_vacuum_is_late_and_a_day_is_left_or_few_are() {
    let summary = |left: u64, per_second: u32, is_vacuum_due| {
        let mut forecast = IdForecast::new(IdKind::Transactions);
        let warnings = (0..10).map(|second| {
            let next = (u32::MAX - 5).wrapping_add(second * per_second);
            forecast.add(IdSupply { next, left, is_vacuum_due }, Nanos::from(second) * SECOND)
        });
        Some(
            warnings
                .collect::<Vec<_>>()
                .pop()??
                .account(&VacuumObstacle::Slot("cdc".into()))
                .summary,
        )
    };
    assert_eq!(summary(2_000_000_000, 50_000, false), None);
    assert_eq!(summary(1_000_000_000, 1000, true), None);
    assert_eq!(
        summary(360_000_000, 10_000, true).unwrap(),
        "Transaction ids will run out in 10 h: 360000000 are left, at 10000 a second. \
         Replication slot \"cdc\" holds back vacuum."
    );
    assert!(summary(30_000_000, 0, true).unwrap().contains("nearly used up"));
}

#[test]
fn a_disk_warns_of_a_steady_fall_but_not_of_a_burst_or_of_ups_and_downs() {
    let first_warning = |free: &dyn Fn(i64) -> i64| {
        let mut forecast = DiskForecast::default();
        (0..4000)
            .step_by(2)
            .find_map(|second| Some((second, forecast.add(free(second), second * SECOND)?)))
    };
    let start = 50 * GIGABYTE;
    assert!(first_warning(&|second| start - second.clamp(100, 110) * 200 * MEGABYTE).is_none());
    assert!(first_warning(&|second| start - second % 20 * 100 * MEGABYTE).is_none());
    assert!(first_warning(&|second| start - second * MEGABYTE / 4).is_none());
    assert_eq!(first_warning(&|second| start - second * 100 * MEGABYTE).unwrap().0, 30);

    let (second, warning) = first_warning(&|second| start - second * MEGABYTE).unwrap();
    let account = warning.account("pg_wal", &[("a slot".into(), GIGABYTE, "Drop it.")]);
    assert!(
        second < 2000 && account.summary.contains("will be full in 13.7 h"),
        "{}",
        account.summary
    );
    assert!(account.summary.ends_with("1 GB is taken by a slot.") && account.advice == "Drop it.");
}

#[test]
fn a_chain_of_waits_is_followed_with_one_question_for_each_queue() {
    // 1 is the head. 2 waits for it, 100 and up for 2, and 8 and 9 for each other.
    let waiter = |pid, queue| QueuedProcess { pid, queue, since: pid.into() };
    let mut waiters = vec![waiter(2, 1), waiter(8, 3), waiter(9, 4)];
    waiters.extend((100..600).map(|pid| waiter(pid, 2)));
    let mut asked = Vec::new();
    let heads = lock_chains::heads(&waiters, |pid| {
        asked.push(pid);
        vec![[(100, 2), (2, 1), (8, 9), (9, 8)].into_iter().find(|it| it.0 == pid).unwrap().1]
    });
    assert_eq!(asked, [100, 2, 8, 9]);
    assert!(heads.len() == 501 && heads.values().all(|&head| head == 1));
}

#[test]
fn cpu_that_was_read_from_outside_is_not_counted_again_when_its_statement_ends() {
    let (mut recorder, running) = (Recorder::new(0), session(1, "CPU"));
    let load = Load { cost: Cost { cpu: 2500 * MILLISECOND, wall: 0 }, ..Load::default() };
    let (kind, key, value) = (UsageKind::Username, Text::zeroed(), Some(Text::new("app")));
    let at_its_end = News { kind, key, value, is_whole: true, query: None, load };
    let cpu_by_second = [1, 2, 3].map(|second| {
        let mut sample = ServerSample { date: second * 1_000_000, ..ServerSample::default() };
        match second {
            3 => sample.usage.push(at_its_end),
            _ => sample
                .sessions
                .push(SampledSession { unreported_cpu: Some(second * SECOND), ..running.clone() }),
        }
        of_user(&recorder.add(&sample)[0].1).unwrap()[Sum::CpuMicros]
    });
    assert_eq!(cpu_by_second, [1e6, 1e6, 5e5]);
}

#[test]
fn reported_harm_is_one_incident_for_each_episode_with_its_last_words() {
    let (mut night, mut reported) = (Night::new("reported"), Reported::default());
    let mut table = bytemuck::zeroed_box::<HarmTable>();
    for second in 1..40 {
        let at = second * 1_000_000;
        for key in [1, 2].into_iter().filter(|&key| second <= 10 || (key == 1 && second >= 30)) {
            let summary = Text::new(&format!("{second} s"));
            table.report(&Harm {
                guard: GuardName::Pool,
                key,
                summary,
                since: at - 5,
                at,
                ..Harm::zeroed()
            });
        }
        let sightings = reported.add(&Reported::recent(&table, at));
        sightings.into_iter().for_each(|it| night.incidents.report(it, second * SECOND));
        night.incidents.end_quiet(second * SECOND);
    }
    let all = night.all();
    let told = Vec::from_iter(all.iter().map(|it| (it.started, it.ended(), &*it.account.summary)));
    let first = (999_995, Some(10_000_000), "10 s");
    assert_eq!(told, [first, first, (29_999_995, None, "39 s")]);
    assert_eq!(all[0].account.kind, "pool");
}
