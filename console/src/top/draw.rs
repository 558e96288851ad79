//! Puts the panels, the keys and any dialog on the screen.

use super::panels::{Panel, summary, usage};
use super::poller::State;
use super::screen::Screen;
use super::style;
use super::table::{Table, plain, span};
use super::watch::Watch;
use crate::text;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, BorderType, Clear, Padding, Paragraph, Wrap};
use std::time::Duration;

/// Once an answer has taken this long, the screen says that it is out of date.
const PATIENCE: Duration = Duration::from_secs(2);
const DETAIL_LINES: u16 = 2;
const TROUBLE_DETAIL_LINES: u16 = 5;
const MAX_DIALOG_WIDTH: u16 = 100;
/// From this height, a blank line comes before each panel.
const TALL: u16 = 30;
/// From this height, the pools are shown without being asked for.
const VERY_TALL: u16 = 44;

const HELP: [(&str, &str); 10] = [
    ("↑ ↓", "Select a row. Esc goes back to following the first."),
    ("← →", "Show the usage of one kind: queries, tags, users and so on."),
    ("tab", "Go to the next panel, which gets more room. The last is the pools."),
    ("f", "Apply the remedy that fits the first trouble, or the selected one."),
    ("l", "Lower the row's priority. It slows down, and gets no error."),
    ("s", "Set limits on the row."),
    ("u", "Lift the row's throttles."),
    ("q", "Quit. Throttles stay until they expire."),
    ("NOW", "Percentage of all CPUs in the last five seconds."),
    ("5MIN", "The same, in the last five minutes."),
];

pub fn draw(frame: &mut Frame, screen: &mut Screen, state: &State) {
    let area = frame.area();
    let width = usize::from(area.width);
    let mut top = summary::lines(&state.watch, width.saturating_sub(44).min(60));
    top.extend(alert(state).map(|alert| Line::from(span(format!(" {alert}"), style::BAD))));
    let detail_lines =
        if screen.focus == Panel::Trouble { TROUBLE_DETAIL_LINES } else { DETAIL_LINES };
    let heights = [top.len() as u16, 0, detail_lines, 1];
    let [header, body, detail, keys] = Layout::vertical(heights.map(|height| match height {
        0 => Constraint::Fill(1),
        _ => Constraint::Length(height),
    }))
    .areas(area);
    frame.render_widget(Paragraph::new(top), header);
    draw_panels(frame, body, screen, state);

    let selected = screen.entries.get(screen.position_in(&screen.entries));
    let about = selected.map(|entry| span(&entry.detail, style::FAINT));
    let said = Paragraph::new(screen.message.clone().or(about).unwrap_or_default());
    let margins = Block::new().padding(Padding::horizontal(1));
    frame.render_widget(said.wrap(Wrap { trim: true }).block(margins), detail);
    frame.render_widget(key_line(screen, state), keys);

    let room = Rect { y: body.y, height: body.height + detail.height, ..area };
    if let Some(dialog) = &screen.dialog {
        let note = match &dialog.error {
            Some(error) => Some(span(error, style::BAD)),
            None => dialog.is_sent.then(|| span("Waiting for the server…", style::HELD)),
        };
        draw_box(frame, room, &dialog.title(), note, |width, rows| {
            dialog.lines(&state.watch, width, rows)
        });
    } else if screen.shows_help {
        let line =
            |(key, what)| Line::from(vec![span(format!("{key:>4}  "), style::KEY), plain(what)]);
        draw_box(frame, room, "Help", None, |_, _| HELP.map(line).into());
    }
}

fn alert(state: &State) -> Option<String> {
    let age = state.watch.read_at.elapsed();
    let stale = format!("No answer for {}", text::millis(1e3 * age.as_secs() as f64));
    let alert = match &state.trouble {
        // libpq begins by repeating the address.
        Some(trouble) => format!(
            "{stale}: {}",
            trouble.split_once(" failed: ").map_or(&**trouble, |parts| parts.1)
        ),
        None if state.asked_at.is_some_and(|at| at.elapsed() > PATIENCE) => stale,
        None => state.watch.snapshot.alerts().into_iter().next()?,
    };
    Some(text::one_line(&alert))
}

fn draw_panels(frame: &mut Frame, area: Rect, screen: &mut Screen, state: &State) {
    let gap = u16::from(frame.area().height >= TALL);
    let heights = share_out(
        area.height,
        1 + gap,
        frame.area().height >= VERY_TALL,
        screen.focus,
        &state.watch,
    );
    let sparkline = usize::from(area.width / 6).clamp(10, 30);
    let view =
        usage::View { kind: screen.kind, rows: heights[Panel::Usage as usize].into(), sparkline };
    let mut y = area.y;
    for (panel, rows) in Panel::ALL.into_iter().zip(heights).filter(|(_, rows)| *rows > 0) {
        let table = panel.table(&state.watch, view);
        let selected = (panel == screen.focus).then(|| screen.position_in(&table.entries));
        let place = Rect { y: y + gap, height: 1 + rows, ..area };
        draw_table(frame, place.intersection(area), &table, selected);
        y = place.bottom();
        if panel == screen.focus {
            screen.entries = table.entries;
        }
    }
}

/// The rows of each panel, or zero if it is not shown. Only budgets and troubles move them, since
/// statements come and go. Each panel also takes `heading` rows.
fn share_out(
    height: u16,
    heading: u16,
    is_very_tall: bool,
    focus: Panel,
    watch: &Watch,
) -> [u16; 6] {
    let troubles: usize =
        watch.troubles.iter().map(|it| 1 + usize::from(it.advice.is_some())).sum();
    let shows_trouble = troubles > 0 || focus == Panel::Trouble;
    let shows_pools = is_very_tall || focus == Panel::Pools;
    let rows =
        height.saturating_sub(heading * (4 + u16::from(shows_trouble) + u16::from(shows_pools)));
    let at_most = |wanted: usize, most: u16| wanted.clamp(1, most.into()) as u16;
    let troubles = if shows_trouble { at_most(troubles, (rows / 3).max(1)) } else { 0 };
    let small = (rows.saturating_sub(troubles) / (6 + u16::from(shows_pools))).max(1);
    let budgets = at_most(watch.snapshot.rows("budgets").len(), small + 1);
    let mut heights =
        [troubles, 2 * small, budgets, small + small / 2, small, small * u16::from(shows_pools)];
    let others: u16 = heights.iter().sum::<u16>() - heights[focus as usize];
    heights[focus as usize] = rows.saturating_sub(others).max(1);
    heights
}

fn draw_table(frame: &mut Frame, area: Rect, table: &Table, selected: Option<usize>) {
    let mut lines = table.lines(usize::from(area.width.saturating_sub(1))).into_iter();
    let heading_style = if selected.is_some() { style::FOCUSED_HEADING } else { style::HEADING };
    let heading = lines.next().map(|line| line.style(heading_style));
    let room = usize::from(area.height.saturating_sub(1));
    let hidden = selected.map_or(0, |at| (at + 1).saturating_sub(room));
    let rows = lines.enumerate().skip(hidden).map(|(at, mut line)| {
        if selected == Some(at) && !table.entries.is_empty() {
            line.spans[0] = Span::raw("▸");
            line.spans.iter_mut().for_each(|span| span.style = Style::new());
            line.style = style::SELECTED;
        }
        line
    });
    for (line, place) in heading.into_iter().chain(rows).zip(area.rows()) {
        frame.render_widget(line, place);
    }
}

fn key_line(screen: &Screen, state: &State) -> Line<'static> {
    let mut keys = Vec::new();
    match &screen.dialog {
        Some(dialog) => {
            keys.extend([("enter", "apply"), ("esc", "cancel")]);
            keys.extend(dialog.has_fields().then_some(("↑↓", "field")));
        }
        None if screen.shows_help => keys.push(("any key", "close")),
        None => {
            if state.watch.snapshot.server.is_true("may_throttle") {
                keys.extend([("f", "fix"), ("l", "lower"), ("s", "set limits"), ("u", "lift")]);
            } else {
                keys.push(("", "(watching only)"));
            }
            keys.extend([("←→", "kind"), ("tab", "panel"), ("?", "help"), ("q", "quit")]);
        }
    }
    let spans = |(key, what)| [span(format!(" {key}"), style::KEY), plain(format!(" {what} "))];
    keys.into_iter().flat_map(spans).collect()
}

/// `lines` is told the width and the rows that it may fill. The note goes below them, and is wrapped.
fn draw_box(
    frame: &mut Frame,
    room: Rect,
    title: &str,
    note: Option<Span<'static>>,
    lines: impl FnOnce(usize, usize) -> Vec<Line<'static>>,
) {
    let width = room.width.min(MAX_DIALOG_WIDTH);
    // Wrapping at words leaves some of each line unused.
    let wrapped =
        |note: &Span| note.width().div_ceil(usize::from(width.max(13) - 12)).min(4) as u16;
    let note_height = note.as_ref().map_or(0, wrapped);
    let lines =
        lines(width.saturating_sub(4).into(), room.height.saturating_sub(2 + note_height).into());
    let height = (lines.len() as u16).saturating_add(2 + note_height);
    let area = room.centered(Constraint::Length(width), Constraint::Length(height));
    let block = Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(style::ACCENT)
        .padding(Padding::horizontal(1))
        .title(span(format!(" {title} "), style::KEY));
    let parts = Layout::vertical([Constraint::Fill(1), Constraint::Length(note_height)]);
    let [above, below] = parts.areas(block.inner(area));
    frame.render_widget(Clear, area);
    frame.render_widget(block, area);
    frame.render_widget(Paragraph::new(lines), above);
    frame.render_widget(Paragraph::new(note.unwrap_or_default()).wrap(Wrap { trim: true }), below);
}
