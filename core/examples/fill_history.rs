//! Fills a directory with 30 days of a busy server's history, for `benches/history.py`.
//!
//! Usage: fill_history DIRECTORY BYTES

use std::time::{SystemTime, UNIX_EPOCH};
use traffic_control_core::history::{
    FiguresWriter, HistoryFiles, LabelRule, Period, QueryText, RowName, Sum,
};

const DAY: i64 = 86_400;
/// Each is busy in every second.
const VALUES: [(&str, i64); 7] = [
    ("query_id", 32),
    ("tags.route", 20),
    ("tags.tenant", 32),
    ("application_name", 4),
    ("username", 2),
    ("database", 1),
    ("remote_address", 8),
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, directory, limit] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: fill_history DIRECTORY BYTES".into());
    };
    let store =
        HistoryFiles { directory: directory.into(), limit: limit.parse()?, is_durable: false };
    let names = VALUES
        .iter()
        .flat_map(|&(dimension, count)| (1..=count).map(move |it| name(dimension, it)));
    let (names, waits) =
        (Vec::from_iter(names), ["CPU", "IO:DataFileRead", "Lock:tuple"].map(RowName::of_wait));
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() as i64;
    let (mut writer, mut random, mut time) =
        (FiguresWriter::new(&store), fastrand::Rng::with_seed(1), now - 30 * DAY);
    while time < now {
        // Older seconds would be deleted anyway, so one of them stands for its whole minute.
        let length = if time < now - DAY - 3600 { 60 } else { 1 };
        let mut period = Period::default();
        for name in names.iter().chain(&waits) {
            let figures = period.figures(name);
            figures[Sum::Statements] = (length * random.i64(1..300)) as f64;
            figures[Sum::CpuMicros] = (length * random.i64(1..100_000)) as f64;
            figures[Sum::WalBytes] = (length * random.i64(-200_000..100_000).max(0)) as f64;
            figures.add_wait(&waits[random.usize(..3)], (length * random.i64(1..500)) as f64);
            figures.peak_sessions = 2;
        }
        writer.write_second(time, period, &store)?;
        time += length;
    }
    Ok(())
}

fn name(dimension: &str, number: i64) -> RowName {
    let text = format!(
        "SELECT id, ... FROM table_{number} WHERE {}id = $1",
        "tenant = $2 AND ".repeat(10)
    );
    match dimension {
        "query_id" => RowName::of_query(Some(number << 50), Some(QueryText { text, role: 10 })),
        _ => RowName::of_value(dimension, &format!("value-{number}"), LabelRule::OfValue),
    }
}
