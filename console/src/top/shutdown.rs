//! Ends `top` on a signal, or when its terminal closes.
//!
//! Under `su -c` or `setsid` no SIGHUP comes, and crossterm never returns from reading a closed
//! terminal. So a thread of its own watches for both.

use signal_hook::consts::{SIGINT, SIGTERM};
use std::io::{self, IsTerminal, stdin, stdout};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{process, thread};

const CHECK_EVERY: Duration = Duration::from_millis(100);
/// How long the main thread has to restore the terminal after a signal.
const GRACE: Duration = Duration::from_secs(2);

/// Returns the flag that a signal sets.
pub fn watch() -> io::Result<Arc<AtomicBool>> {
    let is_told_to_stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&is_told_to_stop))?;
    }
    let (flag, reads_stdin) = (Arc::clone(&is_told_to_stop), stdin().is_terminal());
    thread::spawn(move || {
        while stdout().is_terminal() && stdin().is_terminal() == reads_stdin {
            if flag.load(Relaxed) {
                thread::sleep(GRACE);
                break;
            }
            thread::sleep(CHECK_EVERY);
        }
        process::exit(crate::TROUBLE.into())
    });
    Ok(is_told_to_stop)
}

/// Restoring a closed terminal would fail, and printing that failure would panic.
pub fn exit_if_terminal_closed() {
    if !stdout().is_terminal() {
        process::exit(crate::TROUBLE.into());
    }
}
