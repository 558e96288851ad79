//! Rows and columns laid out for a width, for the screen and for plain text alike.

use super::style;
use crate::text::printable;
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use serde_json::Value;
use unicode_truncate::{Alignment, UnicodeTruncateStr};

/// The least room for a column that stretches.
const STRETCHED: usize = 26;
/// Columns that are this expendable also go to give it so much more.
const LUXURY: u8 = 4;
const COMFORT: usize = 16;
/// From this width, columns are two spaces apart.
const WIDE: usize = 100;

/// All text reaches the terminal through here, so none of it can hold a control character.
pub fn span(text: impl AsRef<str>, style: Style) -> Span<'static> {
    Span::styled(printable(text.as_ref()), style)
}

pub fn plain(text: impl AsRef<str>) -> Span<'static> {
    span(text, Style::new())
}

pub struct Column {
    title: String,
    /// `None` takes the room that is left.
    width: Option<usize>,
    alignment: Alignment,
    /// On a narrow screen, the columns with the highest go first.
    expendability: u8,
}

impl Column {
    pub fn left(title: &str, width: usize) -> Self {
        Self { width: Some(width), ..Self::stretched(title) }
    }

    pub fn right(title: &str, width: usize) -> Self {
        Self { alignment: Alignment::Right, ..Self::left(title, width) }
    }

    pub fn stretched(title: &str) -> Self {
        Self { title: title.to_owned(), width: None, alignment: Alignment::Left, expendability: 0 }
    }

    pub fn expendable(self, expendability: u8) -> Self {
        Self { expendability, ..self }
    }
}

#[derive(Default)]
pub struct Entry {
    /// What the selection follows from one reading to the next.
    pub id: String,
    pub cells: Vec<Span<'static>>,
    /// Shown while it is selected.
    pub detail: String,
    /// A rule that matches what it stands for.
    pub rule: Option<Value>,
    /// The budget that it stands for.
    pub budget: Option<String>,
}

pub struct Table {
    pub columns: Vec<Column>,
    pub entries: Vec<Entry>,
    /// Said in place of the entries if there are none.
    pub if_empty: &'static str,
}

impl Table {
    /// The heading, then a line for each entry.
    pub fn lines(&self, width: usize) -> Vec<Line<'static>> {
        let gap = if width < WIDE { 1 } else { 2 };
        let widths = self.widths(width + gap - 1, gap);
        let line = |cells: &[Span<'static>]| {
            let mut spans = Vec::new();
            for ((cell, column), width) in cells.iter().zip(&self.columns).zip(&widths) {
                if let Some(width) = *width {
                    let text = fit(&cell.content, width, column.alignment);
                    let before = " ".repeat(if spans.is_empty() { 1 } else { gap });
                    spans.extend([Span::raw(before), Span::styled(text, cell.style)]);
                }
            }
            Line::from(spans)
        };
        let titles: Vec<_> = self.columns.iter().map(|column| plain(&column.title)).collect();
        let mut lines = vec![line(&titles)];
        lines.extend(self.entries.iter().map(|entry| line(&entry.cells)));
        if self.entries.is_empty() {
            lines.push(span(format!(" {}", self.if_empty), style::FAINT).into());
        }
        lines
    }

    /// `None` for a column that is left out: there is no room for it, or nothing in it.
    fn widths(&self, total: usize, gap: usize) -> Vec<Option<usize>> {
        let is_blank =
            |at: usize| self.entries.iter().all(|entry| entry.cells[at].content.is_empty());
        let mut widths: Vec<_> = (self.columns.iter().enumerate())
            .map(|(at, column)| {
                let is_wanted = column.expendability == 0 || !is_blank(at);
                is_wanted.then_some(column.width.unwrap_or(STRETCHED))
            })
            .collect();
        let needed = |widths: &[Option<usize>]| -> usize {
            widths.iter().flatten().map(|width| gap + width).sum()
        };
        loop {
            let shown = (0..widths.len()).filter(|&at| widths[at].is_some());
            match shown.map(|at| (self.columns[at].expendability, at)).max() {
                Some((LUXURY.., at)) if needed(&widths) + COMFORT > total => widths[at] = None,
                Some((1.., at)) if needed(&widths) > total => widths[at] = None,
                _ => break,
            }
        }
        if let Some(at) = self.columns.iter().position(|column| column.width.is_none()) {
            widths[at] = Some((STRETCHED + total).saturating_sub(needed(&widths)));
        }
        widths
    }
}

/// Padded or cut to exactly `width` columns of a terminal.
pub fn fit(text: &str, width: usize, alignment: Alignment) -> String {
    if text.unicode_truncate(width).0.len() == text.len() {
        return text.unicode_pad(width, alignment, true).into_owned();
    }
    let cut = format!("{}…", text.unicode_truncate(width.saturating_sub(1)).0);
    cut.unicode_pad(width, Alignment::Left, true).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_is_as_wide_as_the_screen() {
        let entry = |text| Entry { cells: ["1", text, "2"].map(plain).into(), ..Entry::default() };
        let table = Table {
            columns: vec![
                Column::right("A", 5),
                Column::stretched("B"),
                Column::left("C", 20).expendable(1),
            ],
            entries: vec![entry("short"), entry(&"漢字".repeat(40)), entry(&"\x1b".repeat(40))],
            if_empty: "",
        };
        for width in 8..120 {
            assert!(table.lines(width).iter().all(|line| line.width() == width), "{width}");
        }
        assert!(table.lines(54)[0].to_string().contains('C'));
        assert!(!table.lines(53)[0].to_string().contains('C'));
    }
}
