//! Whatever the files of history hold, they are read and taken up without a panic.
#![no_main]

use traffic_control_core::history::changes::RecordedChange;
use traffic_control_core::history::incidents::{Incident, Incidents, RecorderState, crash};
use traffic_control_core::history::{
    By, FiguresWriter, HistoryFiles, HistoryRequest, Period, frame,
};

/// The first second of the seed.
const START: i64 = 1_800_057_600;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // A fuzzer cannot guess a checksum, so what follows each frame's header is also framed anew.
    let pieces = bytes.split(|&byte| byte == 0xFF).filter_map(|piece| piece.get(11..));
    let contents = [bytes.to_vec(), frame(bytes), pieces.flat_map(frame).collect()].concat();

    let directory = std::env::temp_dir().join(format!("history-fuzz-{}", std::process::id()));
    std::fs::create_dir_all(&directory).unwrap();
    let names = ["seconds", "minutes", "incidents", "changes"].map(|it| format!("{it}-1-{START}"));
    for name in names.iter().map(String::as_str).chain(["state"]) {
        std::fs::write(directory.join(name), &contents).unwrap();
    }
    let store = HistoryFiles { directory, limit: 1 << 24, is_durable: false };

    for (by, step) in [("query_id", 7), ("tag", 3600)] {
        let (range, by) = (START - 30..START + 600, By::parse(by).unwrap());
        for entry in (HistoryRequest { range, step, by, recorded_until: START })
            .read(&store, || true)
            .unwrap()
        {
            assert!(entry.mean_sessions().is_finite() && entry.waits().all(|it| it.1 >= 0.0));
            entry.name.label.rule();
        }
    }
    let state = RecorderState::load(&store);
    let mut incidents = Incidents::resume(&store, &state, Some(0));
    incidents.report_past(0, 1, crash(&store, START * 1_000_000, &state.incidents));
    assert!(!Incident::all(&store, incidents.state().incidents).is_empty());
    RecordedChange::all(&store);
    FiguresWriter::new(&store).write_second(START + 60, Period::default(), &store).unwrap();
    std::fs::remove_dir_all(&store.directory).unwrap();
});
