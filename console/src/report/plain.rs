//! A report as plain text. It uses no colour, so it can be pasted into a ticket.

use super::document::{Block, Chart, sessions};
use crate::text::{printable, wrap};

pub const CHART_STEPS: i64 = 90;
const WIDTH: usize = 100;
const CHART_HEIGHT: usize = 8;
const AXIS: usize = 7;
const FILLS: [char; 8] = ['█', '░', '▓', '#', '▒', '+', '=', '.'];

pub fn render(blocks: &[Block]) -> String {
    let mut lines = Vec::new();
    for block in blocks {
        match block {
            Block::Title(text) => lines.push(printable(text)),
            Block::Heading(text) | Block::Incident(_, text) => {
                let text = printable(text);
                lines.extend([String::new(), text.clone(), "─".repeat(text.chars().count())]);
            }
            Block::Paragraph(text) => lines.extend(hang("", text)),
            Block::Facts(facts) => {
                lines.extend(
                    facts.iter().flat_map(|(label, text)| hang(&format!("{label:<9}"), text)),
                );
            }
            Block::Table(columns, rows) => lines.extend(table(columns, rows)),
            Block::Chart(it) => lines.extend(chart(it)),
        }
    }
    lines.iter().map(|line| format!("{}\n", line.trim_end())).collect()
}

/// Wraps `text` to the right of `start`.
fn hang(start: &str, text: &str) -> Vec<String> {
    let indent = start.chars().count();
    let lines = wrap(&printable(text), WIDTH.saturating_sub(indent).max(30)).into_iter();
    lines
        .enumerate()
        .map(|(at, line)| format!("{:indent$}{line}", if at == 0 { start } else { "" }))
        .collect()
}

fn table(columns: &[&str], rows: &[Vec<String>]) -> Vec<String> {
    let heading: Vec<_> = columns.iter().map(|title| title.to_uppercase()).collect();
    let all = || [&heading].into_iter().chain(rows);
    let last = columns.len() - 1;
    let width = |at: usize| all().map(|row| printable(&row[at]).chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..last).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells =
            row.iter().zip(&widths).map(|(cell, width)| format!("{:width$}  ", printable(cell)));
        hang(&cells.collect::<String>(), &row[last])
    };
    all().flat_map(line).collect()
}

fn chart(chart: &Chart) -> Vec<String> {
    let (top, steps) = (chart.top(), chart.times.len());
    let cell = |step: usize, level: usize| {
        let (middle, mut stacked) = ((level as f64 + 0.5) * top / CHART_HEIGHT as f64, 0.0);
        let layer = chart.layers.iter().position(|layer| {
            stacked += layer.sessions[step];
            stacked >= middle
        });
        layer.map_or(if level == 0 && stacked > 0.0 { '_' } else { ' ' }, |at| {
            FILLS[at % FILLS.len()]
        })
    };
    let mut lines = Vec::new();
    for level in (0..CHART_HEIGHT).rev() {
        let label = if level + 1 == CHART_HEIGHT { sessions(top) } else { String::new() };
        lines.push(format!(
            "{label:>5} │{}",
            (0..steps).map(|step| cell(step, level)).collect::<String>()
        ));
    }
    let mut axis = vec!['─'; steps];
    for mark in &chart.marks {
        let [from, to] = [mark.from, mark.to].map(|place| (place as usize).min(steps - 1));
        axis[from..=to.max(from)].fill(if mark.incident.is_some() { '!' } else { '^' });
    }
    lines.push(format!("    0 └{}", String::from_iter(axis)));
    let every = chart.times[0].len() + 7;
    let labels = chart.times.iter().step_by(every).map(|time| format!("{time:every$}"));
    lines.push(format!("{:AXIS$}{}", "", labels.collect::<String>()));
    for (layer, fill) in chart.layers.iter().zip(FILLS) {
        lines.extend(hang(&format!("{fill:>AXIS$} "), &layer.name));
    }
    if !chart.marks.is_empty() {
        lines.push(format!("{:>AXIS$} an incident   ^ a change", '!'));
    }
    lines
}
