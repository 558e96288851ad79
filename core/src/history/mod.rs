//! The server's own record of what it did: figures for each second and minute, incidents, and changes.
//!
//! `recorder` turns samples into rows, `writer` and `reader` take those to the files and back, and
//! `store` bounds the files. `docs/history.md` describes all this for users.

mod board;
pub mod changes;
mod encoding;
mod figures;
mod frames;
pub mod incidents;
pub mod lock_chains;
mod name;
mod pace;
mod reader;
mod recorder;
mod session;
pub mod start;
mod store;
mod writer;

pub use board::HistoryBoard;
pub use figures::{Figures, Period, Sum};
pub use frames::frame;
pub use name::{Label, Name, QueryText, Rule};
pub use pace::Pace;
pub use reader::{By, Entry, MOST_ROWS, Request, Unread};
pub use recorder::{Recorder, Sample};
pub use session::{Blocker, Hold, QueryNames, Session, Subject, waits};
pub use store::{Store, StoredFile, Stream, UnixSeconds};
pub use writer::Writer;

use crate::base::time::UnixMicros;

pub fn second_of(date: UnixMicros) -> UnixSeconds {
    date.div_euclid(1_000_000)
}
