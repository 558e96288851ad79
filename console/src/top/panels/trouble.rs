//! Open incidents, full pools, blockers and idle transactions, each with its remedy.

use crate::top::style;
use crate::top::table::{Column, Entry, Table, plain, span};
use crate::top::watch::Watch;

pub fn table(watch: &Watch) -> Table {
    let mut entries = Vec::new();
    for trouble in &watch.troubles {
        let entry = |id: String, cells: [_; 3], detail: &str| Entry {
            id,
            cells: cells.into(),
            detail: detail.to_owned(),
            rule: trouble.rule.clone(),
            budget: None,
        };
        let remedy =
            span(trouble.remedy.as_ref().map(|it| it.in_brief()).unwrap_or_default(), style::KEY);
        let cells = [span(&trouble.kind, style::BAD), plain(&trouble.summary), remedy];
        entries.push(entry(trouble.id.clone(), cells, &trouble.summary));
        if let Some(advice) = &trouble.advice {
            let cells = [plain(""), span(format!("→ {advice}"), style::HELD), plain("")];
            entries.push(entry(format!("{}{ADVICE}", trouble.id), cells, advice));
        }
    }
    let kind = watch.troubles.iter().map(|it| it.kind.len()).fold("TROUBLE".len(), usize::max);
    let columns = vec![
        Column::left("TROUBLE", kind),
        Column::stretched(""),
        Column::left("REMEDY (f)", 10).expendable(1),
    ];
    Table { columns, entries, if_empty: "None." }
}

/// Ends the id of the entry that holds a trouble's advice.
pub const ADVICE: &str = "\0advice";
