//! The server's own record of what it did: figures for each second and minute, incidents, and changes.
//!
//! `recorder` turns samples into rows, `writer` and `reader` take those to the files and back, and
//! `store` bounds the files. `docs/history.md` describes all this for users.

mod board;
pub mod changes;
mod early_cpu;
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
pub use name::{LabelRule, QueryText, RowLabel, RowName};
pub use pace::SamplingPace;
pub use reader::{By, HistoryRequest, MOST_ROWS, StepTotal, Unread};
pub use recorder::{Recorder, ServerSample};
pub use session::{ChainHead, ClientStatement, HeldBack, QueryNames, SampledSession, waits};
pub use store::{HistoryFiles, StoredFile, Stream, UnixSeconds};
pub use writer::FiguresWriter;

use crate::base::time::UnixMicros;

pub fn second_of(date: UnixMicros) -> UnixSeconds {
    date.div_euclid(1_000_000)
}
