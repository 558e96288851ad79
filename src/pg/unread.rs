//! Whether a client that has gone left more statements behind, as it can in a pipeline.

use super::{Local, clock, compat};
use std::cell::Cell;

/// A `Sync` and a `Terminate`. No statement and its commit fit in so few bytes.
const FAREWELL: usize = 10;
const TLS_HEADER: usize = 5;
/// A TLS record of this length holds at most 12 bytes.
const SHORT_TLS_RECORD: usize = 29;

/// For a client that has gone, and so the answer holds until the next message is read.
pub fn has_more_statements(socket: i32) -> bool {
    static KEPT_FOR: Local<Cell<i64>> = Local(Cell::new(0));
    let message = clock::message_timestamp();
    let has_more = KEPT_FOR.get() == message
        || in_kernel(socket) + compat::unread_client_bytes().unwrap_or(FAREWELL + 1) > FAREWELL;
    KEPT_FOR.set(if has_more { message } else { 0 });
    has_more
}

/// The bytes that Postgres has not received yet, apart from TLS records too short for a statement.
fn in_kernel(socket: i32) -> usize {
    let mut buffer = [0_u8; 128];
    let flags = libc::MSG_PEEK | libc::MSG_DONTWAIT;
    // SAFETY: writes at most the buffer's length, and leaves the data in the socket.
    let length = unsafe { libc::recv(socket, buffer.as_mut_ptr().cast(), buffer.len(), flags) };
    let mut rest = &buffer[..length.max(0) as usize];
    if rest.len() == buffer.len() {
        return rest.len();
    }
    // An alert or data, in any version of TLS. No message of Postgres's starts like that.
    while let &[0x15 | 0x17, 3, _, 0, length, ..] = rest
        && usize::from(length) <= SHORT_TLS_RECORD
    {
        rest = rest.get(TLS_HEADER + usize::from(length)..).unwrap_or_default();
    }
    rest.len()
}
