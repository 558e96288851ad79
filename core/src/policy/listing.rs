//! Rules as the `rules` view shows them. Statements do not need these, so they travel apart.

use super::Setting;
use super::rules::RuleId;
use crate::base::time::UnixMicros;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub struct ListedRule {
    pub id: RuleId,
    pub source: Setting,
    pub budget: Option<String>,
    pub json: String,
    pub expires_at: Option<UnixMicros>,
    pub inert: bool,
    pub problem: Option<String>,
}
