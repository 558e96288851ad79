//! The directory of history files: their names, and the bound on their size.
//!
//! A file is named `STREAM-NUMBER-START`. Numbers count up, and decide which file is oldest, so a
//! clock that jumps expires nothing early. `START` is the file's first second since 1970.

use super::frames;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// Seconds since 1970, UTC.
pub type UnixSeconds = i64;

/// A file takes whole blocks of this size.
const BLOCK: u64 = 4096;
const LARGEST_FILE: u64 = 4 << 20;
/// The file that is replaced as a whole, and its draft.
const STATE: [&str; 2] = ["state", "state.new"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stream {
    Seconds,
    Minutes,
    Incidents,
    Changes,
}

impl Stream {
    const ALL: [Self; 4] = [Self::Seconds, Self::Minutes, Self::Incidents, Self::Changes];

    fn name(self) -> &'static str {
        match self {
            Self::Seconds => "seconds",
            Self::Minutes => "minutes",
            Self::Incidents => "incidents",
            Self::Changes => "changes",
        }
    }

    /// A file of seconds stays within one hour, and a file of minutes within one day.
    pub(super) fn file_span(self) -> i64 {
        if self == Self::Seconds { 3600 } else { 86_400 }
    }

    /// How many such hours or days are kept, with the unfinished one.
    pub(super) fn spans_kept(self) -> usize {
        if self == Self::Seconds { 25 } else { 31 }
    }
}

#[derive(Clone, Debug)]
pub struct StoredFile {
    pub path: PathBuf,
    stream: Stream,
    number: u64,
    start: UnixSeconds,
    size: u64,
}

impl StoredFile {
    fn parse(entry: &fs::DirEntry) -> Option<Self> {
        let name = entry.file_name();
        let mut parts = name.to_str()?.splitn(3, '-');
        let (stream, number, start) = (parts.next()?, parts.next()?, parts.next()?);
        Some(Self {
            path: entry.path(),
            stream: Stream::ALL.into_iter().find(|it| it.name() == stream)?,
            number: number.parse().ok()?,
            start: start.parse().ok()?,
            size: entry.metadata().ok().filter(fs::Metadata::is_file)?.len(),
        })
    }

    /// The seconds that it can hold.
    pub(super) fn span(&self) -> Range<UnixSeconds> {
        let length = self.stream.file_span();
        self.start..self.start.saturating_add(length - self.start.rem_euclid(length))
    }

    /// Empty if it is gone or unreadable.
    pub(super) fn read(&self) -> Vec<u8> {
        read(&self.path)
    }

    fn footprint(&self) -> u64 {
        self.size.next_multiple_of(BLOCK).max(BLOCK)
    }
}

#[derive(Clone, Debug)]
pub struct HistoryFiles {
    pub directory: PathBuf,
    /// `history_size`, in bytes.
    pub limit: u64,
    /// Whether to wait for the disk, as Postgres's `fsync` says.
    pub is_durable: bool,
}

impl HistoryFiles {
    /// Oldest first.
    pub fn files(&self, stream: Stream) -> Vec<StoredFile> {
        let entries = fs::read_dir(&self.directory).into_iter().flatten().flatten();
        let named = entries
            .filter(|it| it.file_name().as_encoded_bytes().starts_with(stream.name().as_bytes()));
        let mut files: Vec<_> = named.filter_map(|it| StoredFile::parse(&it)).collect();
        files.sort_by_key(|it| (it.number, it.start));
        files
    }

    /// The earliest second that a file of seconds or minutes can hold.
    pub fn first_second(&self) -> Option<UnixSeconds> {
        let files = [Stream::Seconds, Stream::Minutes].map(|it| self.files(it));
        files.iter().flatten().map(|it| it.start).min()
    }

    /// When anything was last written.
    pub fn last_write(&self) -> Option<SystemTime> {
        let entries = fs::read_dir(&self.directory).ok()?.flatten();
        entries.filter_map(|it| it.metadata().ok()?.modified().ok()).max()
    }

    /// Incidents, changes and the state each have this much, so that nothing else pushes them out.
    fn reserved_share(&self) -> u64 {
        (self.limit / 32).max(4 * BLOCK).min(self.limit / 4)
    }

    /// What seconds or minutes can count on. Each may also use what the other leaves.
    pub(super) fn share_of(&self, stream: Stream) -> u64 {
        let both = self.limit - 3 * self.reserved_share();
        match stream {
            Stream::Seconds => both / 20 * 9,
            Stream::Minutes => both / 20 * 11,
            Stream::Incidents | Stream::Changes => self.reserved_share(),
        }
    }

    /// A file is the unit of deletion, so it is a small part of its stream.
    pub(super) fn largest_file(&self, stream: Stream) -> u64 {
        (self.share_of(stream) / 16).clamp(BLOCK, LARGEST_FILE)
    }

    /// Deletes seconds and minutes that are too old, and more until `wanted` bytes fit. Returns the
    /// bytes that can then be written, which are fewer only if the limit is tiny.
    pub(super) fn make_room_for_figures(&self, wanted: u64) -> u64 {
        let [mut seconds, mut minutes] =
            [Stream::Seconds, Stream::Minutes].map(|stream| self.expire(stream));
        // Either stream's next write may begin a block, and a file.
        let total = (self.share_of(Stream::Seconds) + self.share_of(Stream::Minutes))
            .saturating_sub(2 * BLOCK);
        loop {
            let used = footprint(&seconds) + footprint(&minutes);
            if used + wanted <= total || used == 0 {
                return total - used;
            }
            let has_too_many_seconds = footprint(&seconds) > self.share_of(Stream::Seconds);
            let files = if has_too_many_seconds || minutes.is_empty() {
                &mut seconds
            } else {
                &mut minutes
            };
            if !remove(&files.remove(0).path) {
                return 0;
            }
        }
    }

    /// Returns the files that stay.
    fn expire(&self, stream: Stream) -> Vec<StoredFile> {
        let mut files = self.files(stream);
        let mut ends = Vec::new();
        let newest_expired = files.iter().rposition(|file| {
            if !ends.contains(&file.span().end) {
                ends.push(file.span().end);
            }
            ends.len() > stream.spans_kept()
        });
        files.drain(..newest_expired.map_or(0, |at| at + 1)).for_each(|it| _ = remove(&it.path));
        files
    }

    /// Brings the directory under a limit that may have been lowered.
    pub fn shrink_to_limit(&self) {
        self.make_room_for_figures(0);
        for stream in [Stream::Incidents, Stream::Changes] {
            self.make_room_for_record(stream, 0);
        }
        let state = self.directory.join(STATE[0]);
        if fs::metadata(&state).is_ok_and(|it| !self.state_fits(it.len())) {
            remove(&state);
        }
    }

    /// Deletes every file of ours.
    pub fn clear(&self) {
        Self { limit: 0, ..self.clone() }.shrink_to_limit();
    }

    /// Returns the newest file that stays.
    fn make_room_for_record(&self, stream: Stream, wanted: u64) -> Option<StoredFile> {
        let mut files = self.files(stream);
        while !files.is_empty() && footprint(&files) + wanted > self.share_of(stream) {
            remove(&files.remove(0).path);
        }
        files.pop()
    }

    /// Adds an incident or a change. Any process may: one `write` in append mode is atomic.
    pub(super) fn append_record(
        &self,
        stream: Stream,
        payload: &[u8],
        now: UnixSeconds,
    ) -> io::Result<()> {
        let frame = frames::frame(payload);
        let wanted = (frame.len() as u64).next_multiple_of(BLOCK);
        if wanted > self.share_of(stream) {
            return Ok(());
        }
        let has_room = |it: &StoredFile| it.size + frame.len() as u64 <= self.largest_file(stream);
        let path = match self.make_room_for_record(stream, wanted).filter(has_room) {
            Some(newest) => newest.path,
            None => self.create(stream, now)?.path,
        };
        let mut file = OpenOptions::new().append(true).open(path)?;
        file.write_all(&frame)?;
        self.sync(&file)
    }

    /// Every intact incident or change, oldest first.
    pub(super) fn records<T: serde::de::DeserializeOwned>(&self, stream: Stream) -> Vec<T> {
        let mut records = Vec::new();
        for file in self.files(stream) {
            let bytes = file.read();
            records
                .extend(frames::payloads(&bytes).filter_map(|it| serde_json::from_slice(it).ok()));
        }
        records
    }

    pub(super) fn create(&self, stream: Stream, start: UnixSeconds) -> io::Result<StoredFile> {
        self.create_directory()?;
        let number = self.files(stream).last().map_or(1, |it| it.number.saturating_add(1));
        let path = self.directory.join(format!("{}-{number:08}-{start}", stream.name()));
        OpenOptions::new().append(true).create(true).open(&path)?;
        self.sync_path(&self.directory)?;
        Ok(StoredFile { path, stream, number, start, size: 0 })
    }

    pub(super) fn read_state(&self) -> Option<Vec<u8>> {
        frames::payloads(&read(&self.directory.join(STATE[0]))).next().map(<[u8]>::to_vec)
    }

    /// A crash leaves the old state or the new.
    pub(super) fn write_state(&self, payload: &[u8]) -> io::Result<()> {
        let ([path, draft], frame) =
            (STATE.map(|name| self.directory.join(name)), frames::frame(payload));
        if !self.state_fits(frame.len() as u64) {
            remove(&path);
            return Ok(());
        }
        self.create_directory()?;
        fs::write(&draft, frame)
            .and_then(|()| self.sync_path(&draft))
            .and_then(|()| fs::rename(&draft, path))
            .inspect_err(|_| _ = remove(&draft))?;
        self.sync_path(&self.directory)
    }

    fn state_fits(&self, size: u64) -> bool {
        2 * size.next_multiple_of(BLOCK).max(BLOCK) <= self.reserved_share()
    }

    fn create_directory(&self) -> io::Result<()> {
        fs::create_dir_all(&self.directory)
    }

    pub(super) fn sync_path(&self, path: &Path) -> io::Result<()> {
        if self.is_durable { File::open(path)?.sync_all() } else { Ok(()) }
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        if self.is_durable { file.sync_data() } else { Ok(()) }
    }
}

fn footprint(files: &[StoredFile]) -> u64 {
    files.iter().map(StoredFile::footprint).sum()
}

/// Gives what could be read before any error.
fn read(path: &Path) -> Vec<u8> {
    let mut bytes = Vec::new();
    if let Ok(file) = File::open(path) {
        let size = file.metadata().map_or(0, |it| it.len()).min(2 * LARGEST_FILE);
        bytes.reserve(size as usize + 1);
        let _keeps_what_was_read = file.take(2 * LARGEST_FILE).read_to_end(&mut bytes);
    }
    bytes
}

/// Returns whether the file is gone.
fn remove(path: &Path) -> bool {
    fs::remove_file(path).err().is_none_or(|error| error.kind() == ErrorKind::NotFound)
}
