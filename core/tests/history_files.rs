//! The files of history: what is written is read back, within the limit and whatever the damage.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use traffic_control_core::history::changes::RecordedChange;
use traffic_control_core::history::{
    By, FiguresWriter, HistoryFiles, HistoryRequest, LabelRule, Period, QueryText, RowName,
    StepTotal, Stream, Sum,
};

/// A midnight.
const START: i64 = 1_800_057_600;
const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

fn store(test: &str, limit: u64) -> HistoryFiles {
    let directory = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("history_files").join(test);
    let _may_not_exist = fs::remove_dir_all(&directory);
    HistoryFiles { directory, limit, is_durable: false }
}

/// Query `id` has `id` statements, and one session on a CPU.
fn second(queries: Range<i64>) -> Period {
    let mut period = Period::default();
    for id in queries {
        let text = QueryText { text: format!("SELECT q{id}"), role: 10 };
        let figures = period.figures(&RowName::of_query(Some(id), Some(text)));
        (figures[Sum::Statements], figures[Sum::CpuMicros]) = (id as f64, 1000.0 * id as f64);
        figures.add_wait(&RowName::of_wait("CPU"), 1000.0);
        figures.peak_sessions = 1;
    }
    period
}

fn write(writer: &mut FiguresWriter, store: &HistoryFiles, times: impl Iterator<Item = i64>) {
    times.for_each(|time| writer.write_second(time, second(1..3), store).unwrap());
}

fn read(store: &HistoryFiles, range: Range<i64>, step: i64) -> Vec<StepTotal> {
    HistoryRequest { range, step, by: By::query_id(), recorded_until: i64::MAX }
        .read(store, || true)
        .unwrap()
}

/// The statements of query 1, which has one a second.
fn count(store: &HistoryFiles, range: Range<i64>) -> f64 {
    let entries = read(store, range, i64::MAX / 4);
    let its = entries.iter().filter(|it| it.name.label.value.as_deref() == Some("1"));
    its.map(|it| it.figures[Sum::Statements]).sum()
}

fn size_of(directory: &Path) -> u64 {
    let files = fs::read_dir(directory).into_iter().flatten().flatten();
    files.map(|it| it.metadata().unwrap().len().next_multiple_of(4096)).sum()
}

#[test]
fn any_range_and_step_count_each_second_once() {
    let store = store("ranges", 1 << 24);
    write(&mut FiguresWriter::new(&store), &store, START - 200..START + 200);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let since = START + random.i64(-200..199);
        let (until, step) = (random.i64(since + 1..=START + 200), random.i64(1..200));
        let entries = read(&store, since..until, step);
        assert_eq!(entries.len() as u64, 2 * ((until - since) as u64).div_ceil(step as u64));
        for (entry, id) in entries.iter().zip([2, 1].into_iter().cycle()) {
            let length = step.min(until - since - entry.step * step);
            assert_eq!(entry.figures[Sum::Statements], (id * length) as f64);
            assert_eq!(entry.name.label.query.as_ref().unwrap().text, format!("SELECT q{id}"));
            assert_eq!(Vec::from_iter(entry.waits()), [("CPU", 1.0)]);
        }
    }
}

#[test]
fn seconds_are_kept_for_a_day_and_minutes_for_thirty_days() {
    let store = store("retention", 1 << 26);
    let hourly = (0..40 * DAY).step_by(HOUR as usize);
    write(&mut FiguresWriter::new(&store), &store, hourly.map(|it| START + it));
    let last = START + 40 * DAY - HOUR;
    let in_its_second = |age: i64| count(&store, last - age..last - age + 1);
    assert_eq!(in_its_second(DAY), 1.0);
    assert_eq!(in_its_second(DAY + HOUR), 1.0 / 60.0);
    assert_eq!(count(&store, last - 30 * DAY..last - 30 * DAY + 60), 1.0);
    assert_eq!(count(&store, START..last - 31 * DAY), 0.0);
}

#[test]
fn the_limit_is_never_passed_and_figures_push_out_no_change() {
    for limit in [1 << 10, 1 << 16, 1 << 18] {
        let mut store = store("limit", limit);
        RecordedChange::new(1, None, "throttle", "first").save(&store).unwrap();
        let mut writer = FiguresWriter::new(&store);
        for time in START..START + 900 {
            let first = 2 + (time - START) * 20;
            writer.write_second(time, second(first..first + 20), &store).unwrap();
            assert!(size_of(&store.directory) <= limit, "{limit} at {}", time - START);
        }
        if limit > 1 << 10 {
            assert_eq!(RecordedChange::all(&store).len(), 1);
            assert!(!read(&store, START + 899..START + 900, 1).is_empty());
        }
        for number in 0..300 {
            RecordedChange::new(number, None, "throttle", &"x".repeat(300)).save(&store).unwrap();
            assert!(size_of(&store.directory) <= limit);
        }
        store.limit /= 4;
        store.shrink_to_limit();
        assert!(size_of(&store.directory) <= store.limit);
        store.clear();
        assert_eq!(size_of(&store.directory), 0);
    }
}

#[test]
fn the_lightest_values_are_added_up_and_not_lost() {
    let store = store("rest", 1 << 27);
    FiguresWriter::new(&store).write_second(START, second(1..1001), &store).unwrap();
    let entries = read(&store, START..START + 1, 1);
    assert_eq!(entries[0].name.label.value.as_deref(), Some("1000"));
    assert!(entries.len() < 200 && entries.last().unwrap().name.label.is_the_rest());
    assert_eq!(entries.iter().map(|it| it.figures[Sum::Statements]).sum::<f64>(), 500_500.0);
}

#[test]
fn damage_loses_only_the_seconds_that_it_touches() {
    let store = store("damage", 1 << 24);
    write(&mut FiguresWriter::new(&store), &store, START..START + 50);
    let path = store.files(Stream::Seconds).remove(0).path;
    let whole = fs::read(&path).unwrap();
    for at in (0..whole.len()).step_by(7) {
        let mut damaged = whole.clone();
        damaged[at] ^= 0x10;
        fs::write(&path, damaged).unwrap();
        assert_eq!(count(&store, START..START + 50), 49.0, "a bit at {at}");
    }
    let mut kept = 0.0;
    for length in (0..whole.len()).step_by(11) {
        fs::write(&path, &whole[..length]).unwrap();
        let now = count(&store, START..START + 50);
        assert!(now == kept || now == kept + 1.0, "cut at {length}");
        kept = now;
    }
    assert_eq!(kept, 49.0);
}

#[test]
fn writing_goes_on_after_a_file_is_cut_or_deleted() {
    let store = store("meddling", 1 << 24);
    let mut writer = FiguresWriter::new(&store);
    write(&mut writer, &store, START..START + 20);
    let path = store.files(Stream::Seconds).remove(0).path;
    fs::write(&path, &fs::read(&path).unwrap()[..5]).unwrap();
    write(&mut writer, &store, START + 20..START + 30);
    assert_eq!(count(&store, START..START + 30), 10.0);
    fs::remove_dir_all(&store.directory).unwrap();
    write(&mut writer, &store, START + 30..START + 40);
    assert_eq!(count(&store, START..START + 40), 10.0);
}

#[test]
fn a_minute_outlives_crashes_within_it() {
    let store = store("crashes", 1 << 24);
    for part in [0..10, 20..30, 70..71, 130..131] {
        write(&mut FiguresWriter::new(&store), &store, part.map(|it| START + it));
    }
    store.files(Stream::Seconds).iter().for_each(|it| fs::remove_file(&it.path).unwrap());
    assert_eq!([0, 60].map(|it| count(&store, START + it..START + it + 60)), [20.0, 1.0]);
}

#[test]
fn a_clock_that_jumps_expires_nothing_else() {
    let store = store("clock", 1 << 24);
    let mut writer = FiguresWriter::new(&store);
    for start in [START, START + 4000 * DAY, -DAY, START + 120] {
        write(&mut writer, &store, start..start + 120);
    }
    assert_eq!(count(&store, START..START + DAY), 240.0);
    assert_eq!(count(&store, START + 7..START + 8), 1.0);
}

/// Frames of version 1, which every later release must read.
#[test]
fn the_first_version_is_read() {
    let store = store("version", 1 << 24);
    fs::create_dir_all(&store.directory).unwrap();
    let seed = include_bytes!("../../fuzz/seeds/history/version_1");
    fs::write(store.directory.join(format!("seconds-00000001-{START}")), seed).unwrap();
    let entries = read(&store, START..START + 2, 2);
    let [heavy, _] = &entries[..] else { panic!("{entries:?}") };
    assert_eq!((heavy.figures[Sum::Statements], heavy.figures[Sum::CpuMicros]), (4.0, 4000.0));
    assert_eq!(heavy.name.label.rule(), Some(serde_json::json!({ "query_id": "2" })));
    assert_eq!(Vec::from_iter(heavy.waits()), [("CPU", 1.0)]);
}

#[test]
fn a_tag_is_found_by_its_key_or_among_all() {
    let store = store("tags", 1 << 24);
    let mut period = Period::default();
    period.figures(&RowName::of_value("tags.route", "search", LabelRule::OfValue))[Sum::Refused] =
        2.0;
    period.figures(&RowName::of_value("tags.tenant", "7", LabelRule::OfValue))[Sum::Refused] = 1.0;
    FiguresWriter::new(&store).write_second(START, period, &store).unwrap();
    let values = |by: &str| {
        let by = By::parse(by).unwrap();
        let request =
            HistoryRequest { range: START..START + 1, step: 1, by: by.clone(), recorded_until: 0 };
        Vec::from_iter(
            request
                .read(&store, || true)
                .unwrap()
                .iter()
                .filter_map(|it| by.value_of(&it.name.label)),
        )
    };
    assert_eq!(values("tags.route"), ["search"]);
    assert_eq!(values("tag"), ["route=search", "tenant=7"]);
    assert!(By::parse("tags.").is_err() && By::parse("route").unwrap_err().contains("tags.KEY"));
}
