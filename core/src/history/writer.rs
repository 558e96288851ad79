//! Writes seconds and minutes to their files, within `history_size`.

use super::encoding::{Decoder, Encoder};
use super::figures::Period;
use super::store::{HistoryFiles, StoredFile, Stream, UnixSeconds};
use std::fs::{self, OpenOptions};
use std::io::{self, Write};

/// The values of one dimension that have rows of their own: usually, and when space is short.
const MOST_VALUES: usize = 128;
const FEWEST_VALUES: usize = 8;
/// For planning, before a row is encoded.
const TYPICAL_ROW_BYTES: f64 = 12.0;
/// A burst of detail may take this part of a stream's share.
const BURST: f64 = 1.0 / 24.0;
/// How often, in seconds, written data is forced to the disk.
const BETWEEN_SYNCS: i64 = 3;

struct OpenFile {
    file: StoredFile,
    size: u64,
    encoder: Encoder,
}

struct Series {
    stream: Stream,
    /// The seconds in one frame.
    length: i64,
    open: Option<OpenFile>,
    /// The bytes by which it is ahead of the pace at which its share lasts a day, or 30 days.
    overspent: f64,
    is_synced: bool,
}

impl Series {
    fn new(stream: Stream, length: i64) -> Self {
        Self { stream, length, open: None, overspent: 0.0, is_synced: true }
    }

    /// Keeps fewer values while the stream grows too fast. Quiet times save up for busy ones.
    fn thin_out(&mut self, period: &mut Period, store: &HistoryFiles) {
        let share = store.share_of(self.stream) as f64;
        let frames = self.stream.spans_kept() as i64 * self.stream.file_span() / self.length;
        let (pace, burst) = (share * (1.0 - BURST) / frames as f64, share * BURST);
        self.overspent = (self.overspent - pace).clamp(0.0, burst);
        let (affordable, mut values) = (burst - self.overspent, MOST_VALUES);
        period.keep_heaviest(values);
        while period.rows().len() as f64 * TYPICAL_ROW_BYTES > affordable && values > FEWEST_VALUES
        {
            values = (values * 3 / 4).max(FEWEST_VALUES);
            period.keep_heaviest(values);
        }
    }

    fn sync(&mut self, store: &HistoryFiles) -> io::Result<()> {
        match (std::mem::replace(&mut self.is_synced, true), &self.open) {
            (false, Some(open)) => store.sync_path(&open.file.path),
            _ => Ok(()),
        }
    }

    /// `room` is the space left for seconds and minutes, as far as it is known.
    fn append(
        &mut self,
        time: UnixSeconds,
        mut period: Period,
        store: &HistoryFiles,
        room: &mut u64,
    ) -> io::Result<()> {
        self.thin_out(&mut period, store);
        let largest = store.largest_file(self.stream);
        // A minute's seconds stay in one file, so that they are deleted together.
        let suits = |it: &OpenFile| {
            it.file.span().contains(&time)
                && it.size < if time % 60 == 0 { largest } else { largest * 3 / 2 }
                && fs::exists(&it.file.path).unwrap_or(true)
        };
        let open = match &mut self.open {
            Some(open) if suits(open) => open,
            _ => {
                let _may_be_gone = self.sync(store);
                if store.make_room_for_figures(1) == 0 {
                    return Ok(());
                }
                let file = store.create(self.stream, time)?;
                *room = 0;
                self.open.insert(OpenFile { file, size: 0, encoder: Encoder::default() })
            }
        };

        let mut file = OpenOptions::new().append(true).open(&open.file.path)?;
        let size = file.metadata()?.len();
        if size != open.size {
            open.encoder.repeat_labels();
        }
        let frame = open.encoder.frame(time, &period);
        let length = frame.len() as u64;
        // If the frame is not written whole, the next one finds another size, and repeats its labels.
        open.size = size + length;
        if length > *room {
            *room = store.make_room_for_figures(length);
        }
        if length <= *room {
            (*room, self.is_synced) = (*room - length, false);
            self.overspent += length as f64;
            file.write_all(&frame)?;
        }
        Ok(())
    }
}

pub struct FiguresWriter {
    seconds: Series,
    minutes: Series,
    /// The start of the unfinished minute, and its rows so far.
    minute: Option<(UnixSeconds, Period)>,
    /// The bytes that can be written without a look at the directory, and the limit that they are for.
    room: (u64, u64),
    synced_at: UnixSeconds,
}

impl FiguresWriter {
    /// Takes up the minute that a crash or a shutdown left unfinished.
    pub fn new(store: &HistoryFiles) -> Self {
        Self {
            seconds: Series::new(Stream::Seconds, 1),
            minutes: Series::new(Stream::Minutes, 60),
            minute: unfinished_minute(store),
            room: (0, 0),
            synced_at: 0,
        }
    }

    /// An empty second is not stored. An empty minute is, as a sign of life.
    pub fn write_second(
        &mut self,
        time: UnixSeconds,
        mut second: Period,
        store: &HistoryFiles,
    ) -> io::Result<()> {
        if self.room.1 != store.limit {
            self.room = (0, store.limit);
        }
        let (start, room) = (minute_of(time), &mut self.room.0);
        let of_minute = match self.minute.take_if(|(it, _)| *it != start) {
            Some((start, minute)) => self.minutes.append(start, minute, store, room),
            None => Ok(()),
        };
        second.keep_heaviest(2 * MOST_VALUES);
        self.minute.get_or_insert_with(|| (start, Period::default())).1.add(&second);
        if !second.is_empty() {
            self.seconds.append(time, second, store, room)?;
        }
        if time.abs_diff(self.synced_at) >= BETWEEN_SYNCS as u64 {
            self.synced_at = time;
            self.sync(store)?;
        }
        of_minute
    }

    pub fn sync(&mut self, store: &HistoryFiles) -> io::Result<()> {
        self.seconds.sync(store).and(self.minutes.sync(store))
    }
}

pub(super) fn minute_of(time: UnixSeconds) -> UnixSeconds {
    time.saturating_sub(time.rem_euclid(60))
}

fn unfinished_minute(store: &HistoryFiles) -> Option<(UnixSeconds, Period)> {
    let times_in = |file: &StoredFile| -> Vec<_> {
        Decoder::new(&file.read(), |_| false).payloads.iter().map(|it| it.time).collect()
    };
    let seconds = store.files(Stream::Seconds);
    let start = minute_of(seconds.iter().rev().find_map(|file| times_in(file).pop())?);
    let overlaps = |file: &&StoredFile| {
        file.span().start < start.saturating_add(60) && start < file.span().end
    };
    if store.files(Stream::Minutes).iter().filter(overlaps).any(|it| times_in(it).contains(&start))
    {
        return None;
    }
    let mut minute = Period::default();
    for bytes in seconds.iter().filter(overlaps).map(StoredFile::read) {
        let decoder = Decoder::new(&bytes, |_| true);
        for payload in decoder.payloads.iter().filter(|it| minute_of(it.time) == start) {
            decoder.for_each_row(payload, |name, figures| minute.figures(name).add(figures, 1.0));
        }
    }
    Some((start, minute))
}
