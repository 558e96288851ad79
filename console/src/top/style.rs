//! The terminal's own colours, so that it reads on a dark or a light one, and without colour.

use ratatui::style::{Color, Modifier, Style};

pub const FAINT: Style = Style::new().add_modifier(Modifier::DIM);
pub const STRONG: Style = Style::new().add_modifier(Modifier::BOLD);
pub const ACCENT: Style = Style::new().fg(Color::Cyan);
pub const KEY: Style = ACCENT.add_modifier(Modifier::BOLD);
pub const GOOD: Style = Style::new().fg(Color::Green);
pub const HELD: Style = Style::new().fg(Color::Yellow);
pub const BAD: Style = Style::new().fg(Color::Red).add_modifier(Modifier::BOLD);
pub const HEADING: Style = STRONG.add_modifier(Modifier::UNDERLINED);
pub const FOCUSED_HEADING: Style = KEY.add_modifier(Modifier::REVERSED);
pub const SELECTED: Style = Style::new().add_modifier(Modifier::REVERSED);

/// For a percentage of the server.
pub fn load(share: f64) -> Style {
    match share {
        60.0.. => BAD,
        25.0.. => HELD,
        _ => GOOD,
    }
}
