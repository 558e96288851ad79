//! The thread that talks to the server, so that the screen never waits for it.

use super::action::Action;
use super::snapshot::{Snapshot, Throttles};
use super::watch::Watch;
use crate::server::{Address, Connection};
use anyhow::{Result, anyhow};
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::sync::Arc;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(1);
/// A reading that is slow is followed by a rest several times as long, up to this.
const LONGEST_REST: Duration = Duration::from_secs(5);

/// What the two threads share. Neither holds the lock while it waits for a server or a terminal.
pub struct State {
    pub watch: Watch,
    /// Since when the poller has been waiting for the server.
    pub asked_at: Option<Instant>,
    /// Why the last reading failed.
    pub trouble: Option<String>,
    /// Until the poller takes it, the screen may take it back.
    pub request: Option<Action>,
    /// From then until the screen has taken the outcome.
    pub is_acting: bool,
    pub outcome: Option<Result<String>>,
    pub has_news: bool,
}

pub struct Poller {
    state: Mutex<State>,
    requested: Condvar,
}

impl Poller {
    pub fn start(address: Address, connection: Connection, watch: Watch) -> Arc<Self> {
        let state = Mutex::new(State {
            watch,
            asked_at: None,
            trouble: None,
            request: None,
            is_acting: false,
            outcome: None,
            has_news: false,
        });
        let poller = Arc::new(Self { state, requested: Condvar::new() });
        let its_own = Arc::clone(&poller);
        std::thread::spawn(move || its_own.run(&address, connection));
        poller
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Call it after setting `request`.
    pub fn wake(&self) {
        self.requested.notify_one();
    }

    /// Actions share the connection, since a server in trouble may not have another to give.
    fn run(&self, address: &Address, connection: Connection) {
        let mut connection = Ok(connection);
        let mut throttles = Throttles::default();
        let mut next = Instant::now() + INTERVAL;
        loop {
            let request = self.wait_for_request(next);
            let started = Instant::now();
            let outcome = request.map(|action| match &connection {
                Ok(open) if open.is_open() => action.carry_out(open),
                // It is not kept for later, when it may reach another server, or be unwanted.
                _ => Err(anyhow!("Not connected, so nothing was changed.")),
            });
            if outcome.is_some() {
                let mut state = self.state();
                (state.outcome, state.has_news) = (outcome, true);
            }
            if !connection.as_ref().is_ok_and(Connection::is_open) {
                connection = address.connect();
            }
            let reading = match &connection {
                Ok(open) => Snapshot::read(open, &mut throttles).map_err(|error| error.to_string()),
                Err(error) => Err(error.to_string()),
            };
            let rest = (4 * started.elapsed()).min(LONGEST_REST);
            next = (started + INTERVAL).max(Instant::now() + rest);
            let mut state = self.state();
            state.asked_at = None;
            state.trouble = reading.map(|snapshot| state.watch.add(snapshot)).err();
            state.has_news = true;
        }
    }

    fn wait_for_request(&self, until: Instant) -> Option<Action> {
        let mut state = self.state();
        self.requested.wait_while_until(&mut state, |state| state.request.is_none(), until);
        state.asked_at = Some(Instant::now());
        state.is_acting |= state.request.is_some();
        state.request.take()
    }
}
