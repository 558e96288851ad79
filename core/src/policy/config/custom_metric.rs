//! One custom metric.

use super::error::{Parsed, quoted};
use super::fields::Fields;
use super::json::Json;
use super::model::{BuiltinMetric, CustomMetric};
use super::value::{checked_name, nonempty_text, positive_duration, text};
use crate::base::time::MILLISECOND;

pub(super) fn read(json: Json) -> Parsed<CustomMetric> {
    let fields = Fields::read(json, &["name", "query", "role", "timeout"])?;
    Ok(CustomMetric {
        name: fields.required("name", name)?,
        query: fields.required("query", nonempty_text)?,
        role: fields.or("role", nonempty_text, "pg_monitor".to_owned())?,
        timeout: fields.or("timeout", positive_duration, 500 * MILLISECOND)?,
    })
}

fn name(json: Json) -> Parsed<String> {
    let name = checked_name(text(json)?.to_lowercase())?;
    match BuiltinMetric::named(&name).filter(|it| !it.gives_up_its_name()) {
        Some(_) => Err(format!("{} is a built-in metric", quoted(&name))),
        None => Ok(name),
    }
}
