//! Runs code in a copy of this process, where nothing that it does can hurt.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::ptr::null_mut;

/// Returns what `body` does, or how the child came to no answer. `body` must not touch shared memory.
pub fn run(body: impl FnOnce() -> u8) -> Result<u8, String> {
    // SAFETY: the child runs none of Postgres's signal handlers or exit callbacks. A forbidden system
    // call still kills it, since the kernel unblocks that signal.
    let pid = unsafe {
        let (mut all, mut usual) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&raw mut all);
        libc::sigprocmask(libc::SIG_SETMASK, &raw const all, &raw mut usual);
        let pid = libc::fork();
        if pid == 0 {
            libc::_exit(body().into());
        }
        libc::sigprocmask(libc::SIG_SETMASK, &raw const usual, null_mut());
        pid
    };
    let mut status = 0;
    // SAFETY: writes to `status`.
    while pid < 0 || unsafe { libc::waitpid(pid, &raw mut status, 0) } < 0 {
        let error = io::Error::last_os_error();
        if pid < 0 || error.kind() != io::ErrorKind::Interrupted {
            return Err(format!("could not be run: {error}"));
        }
    }
    let status = ExitStatus::from_raw(status);
    status.code().map(|code| code as u8).ok_or_else(|| format!("was killed by {status}"))
}
