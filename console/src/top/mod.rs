//! `top`: who is using the server, and a key to limit them.

mod action;
mod change;
mod conditions;
mod dialog;
mod draw;
mod history;
mod once;
mod panels;
mod poller;
mod pools;
mod preview;
mod screen;
mod shutdown;
mod sightings;
mod snapshot;
mod style;
mod table;
mod trouble;
mod watch;

use crate::server::Address;
use anyhow::{Context, Result};
use poller::Poller;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::crossterm::execute;
use screen::Screen;
use snapshot::{Snapshot, Throttles};
use std::io::{IsTerminal, stdout};
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use watch::Watch;

/// How soon news from the server reaches the screen.
const TICK: Duration = Duration::from_millis(50);
/// Without news or keys, it is drawn only this often.
const REDRAW: Duration = Duration::from_millis(1100);

#[derive(clap::Args)]
pub struct Options {
    /// Print one reading as plain text, and exit (the default in a pipe)
    #[arg(long)]
    once: bool,
    /// Print one reading as JSON, and exit
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    address: Address,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let mut address = options.address.clone();
    let connection = address.connect_asking()?;
    let snapshot = Snapshot::read(&connection, &mut Throttles::default())?;
    if options.json {
        once::print_json(snapshot, &mut stdout().lock())?;
    } else if options.once || !stdout().is_terminal() {
        once::print_text(&Watch::new(snapshot), &mut stdout().lock())?;
    } else {
        let poller = Poller::start(address, connection, Watch::new(snapshot));
        let mut terminal = ratatui::try_init().context("cannot use this terminal; try --once")?;
        let outcome = interact(&mut terminal, &poller);
        shutdown::exit_if_terminal_closed();
        let restored = execute!(stdout(), event::DisableBracketedPaste);
        ratatui::restore();
        outcome.and(restored.map_err(Into::into))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn interact(terminal: &mut DefaultTerminal, poller: &Poller) -> Result<()> {
    // Otherwise text pasted by mistake would be taken for keys, and could throttle something.
    execute!(stdout(), event::EnableBracketedPaste)?;
    let is_told_to_stop = shutdown::watch()?;
    let mut screen = Screen::default();
    while !screen.has_quit && !is_told_to_stop.load(Relaxed) {
        terminal.draw(|frame| {
            let mut state = poller.state();
            state.has_news = false;
            screen.take_outcome(&mut state);
            draw::draw(frame, &mut screen, &state);
        })?;
        let drawn = Instant::now();
        while !poller.state().has_news && drawn.elapsed() < REDRAW {
            if event::poll(TICK)? {
                handle(&event::read()?, &mut screen, poller);
                break;
            }
        }
    }
    Ok(())
}

fn handle(event: &Event, screen: &mut Screen, poller: &Poller) {
    let Some(key) = event.as_key_press_event() else { return };
    if key.modifiers.intersects(KeyModifiers::CONTROL | KeyModifiers::ALT) {
        screen.has_quit = key.code == KeyCode::Char('c');
    } else {
        screen.press(key.code, &mut poller.state());
        poller.wake();
    }
}
