//! A report as one HTML file, which loads nothing and has no script.

use super::document::{Block, Chart, sessions};
use crate::text::printable;

pub const CHART_STEPS: i64 = 300;
/// The plot's place in a picture of 1000 by 270.
const LEFT: f64 = 40.0;
const TOP: f64 = 24.0;
const WIDTH: f64 = 950.0;
const HEIGHT: f64 = 220.0;
const TIME_LABELS: usize = 8;
/// The width of a character, and how far an incident's number may be from its start.
const CHARACTER: f64 = 8.0;
const MAX_SHIFT: f64 = 60.0;

pub fn render(blocks: &[Block]) -> String {
    let mut page = format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n<title>traffic_control report</title>\n\
         <style>\n{}</style>\n",
        include_str!("report.css")
    );
    for block in blocks {
        page += &match block {
            Block::Title(text) => element("h1", text),
            Block::Heading(text) => element("h2", text),
            Block::Incident(id, text) => format!(
                "<h2 class=\"incident\" id=\"incident-{}\">{}</h2>",
                escape(id),
                escape(text)
            ),
            Block::Paragraph(text) => element("p", text),
            Block::Facts(facts) => {
                let fact =
                    |(label, text): &(&str, String)| element("dt", label) + &element("dd", text);
                format!("<dl>{}</dl>", facts.iter().map(fact).collect::<String>())
            }
            Block::Table(columns, rows) => {
                let heading: String = columns.iter().map(|title| element("th", title)).collect();
                let row = |cells: &Vec<String>| {
                    format!(
                        "<tr>{}</tr>\n",
                        cells.iter().map(|cell| element("td", cell)).collect::<String>()
                    )
                };
                format!(
                    "<table><tr>{heading}</tr>\n{}</table>",
                    rows.iter().map(row).collect::<String>()
                )
            }
            Block::Chart(it) => chart(it),
        };
        page.push('\n');
    }
    page + "</html>\n"
}

/// All text reaches the page through here.
fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;")];
    entities.into_iter().fold(printable(text), |text, (c, entity)| text.replace(c, entity))
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escape(text))
}

fn chart(chart: &Chart) -> String {
    let (top, step_width, bottom) = (chart.top(), WIDTH / chart.times.len() as f64, TOP + HEIGHT);
    let (x, y) = (|step: f64| LEFT + step * step_width, |mean: f64| bottom - HEIGHT * mean / top);
    let mut parts = Vec::new();
    for mean in [0.0, top / 2.0, top] {
        let (y, label) = (y(mean), sessions(mean));
        parts.push(format!("<path class=\"grid\" d=\"M{LEFT} {y:.1}h{WIDTH}\"/><text x=\"34\" y=\"{:.1}\" text-anchor=\"end\">{label}</text>", y + 4.0));
    }
    let every = chart.times.len().div_ceil(TIME_LABELS);
    for (step, time) in
        chart.times.iter().enumerate().step_by(every).filter(|(step, _)| x(*step as f64) < WIDTH)
    {
        let x = x(step as f64);
        parts.push(format!("<path class=\"grid\" d=\"M{x:.1} {bottom}v5\"/><text x=\"{x:.1}\" y=\"262\" text-anchor=\"middle\">{}</text>", escape(time)));
    }
    let (mut changes, mut numbers_end) = (Vec::new(), 0.0);
    for mark in &chart.marks {
        let (left, tip) = (x(mark.from), element("title", &mark.text));
        match mark.incident.as_deref().map(escape) {
            Some(id) => {
                // Numbers that would overlap move right, or are left out if that takes them too far.
                let at = (left + 2.0).min(WIDTH).max(numbers_end);
                let number = if at < left + MAX_SHIFT { format!("#{id}") } else { String::new() };
                if !number.is_empty() {
                    numbers_end = at + CHARACTER * (number.len() + 1) as f64;
                }
                parts.push(format!(
                    "<a href=\"#incident-{id}\">{tip}<rect class=\"incident\" x=\"{left:.1}\" y=\"0\" width=\"{:.1}\" height=\"{bottom}\"/>\
                     <text class=\"incident\" x=\"{at:.1}\" y=\"12\">{number}</text></a>",
                    (x(mark.to) - left).max(3.0),
                ));
            }
            None => changes.push(format!(
                "<path class=\"change\" d=\"M{left:.1} {bottom}V{TOP}l-4 -7h8l-4 7\">{tip}</path>"
            )),
        }
    }
    let mut stacked = vec![0.0; chart.times.len()];
    let mut legend = String::new();
    for (at, layer) in chart.layers.iter().enumerate() {
        let mut outline = String::new();
        for (step, &mean) in layer.sessions.iter().enumerate().filter(|(_, mean)| **mean > 0.0) {
            let (left, low, high) = (x(step as f64), y(stacked[step]), y(stacked[step] + mean));
            outline +=
                &format!("M{left:.2} {low:.2}V{high:.2}H{:.2}V{low:.2}z", x(step as f64 + 1.0));
            stacked[step] += mean;
        }
        parts.push(format!(
            "<path class=\"layer{at}\" d=\"{outline}\">{}</path>",
            element("title", &layer.name)
        ));
        legend += &format!("<li><i class=\"layer{at}\"></i>{}</li>", escape(&layer.name));
    }
    if !chart.marks.is_empty() {
        legend += "<li class=\"marks\">A red band is an incident, and a triangle a change. Point at one for more.</li>";
    }
    let picture = [parts, changes].concat().join("\n");
    format!(
        "<svg viewBox=\"0 0 1000 270\" role=\"img\" aria-label=\"Sessions over time\">\n{picture}\n</svg>\n<ul>{legend}</ul>"
    )
}
