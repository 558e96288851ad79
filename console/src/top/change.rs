//! A change that the user may choose, and what it does in words.

use super::action::Signal;
use serde_json::Value;

#[derive(Clone)]
pub enum Change {
    Lower(Value),
    Limit(Value),
    Lift(Vec<String>),
    /// So many statements at once, with no queue.
    Cap {
        rule: Value,
        at_once: usize,
        excess: Vec<Signal>,
    },
    CapLogins(Value, usize),
    End(Signal),
    Pin(i64),
}

impl Change {
    pub fn in_brief(&self) -> String {
        match self {
            Self::Lower(_) => "lower".to_owned(),
            Self::Limit(_) => "limit".to_owned(),
            Self::Lift(_) => "lift".to_owned(),
            Self::Cap { at_once: most, .. } | Self::CapLogins(_, most) => format!("cap at {most}"),
            Self::End(signal) => if signal.terminates { "close" } else { "cancel" }.to_owned(),
            Self::Pin(_) => "pin plan".to_owned(),
        }
    }

    pub fn rule(&self) -> Option<&Value> {
        match self {
            Self::Lower(rule)
            | Self::Limit(rule)
            | Self::Cap { rule, .. }
            | Self::CapLogins(rule, _) => Some(rule),
            Self::Lift(_) | Self::End(_) | Self::Pin(_) => None,
        }
    }

    pub fn effect(&self) -> String {
        match self {
            Self::Lower(_) => {
                "They get the CPU that other work leaves. None is refused or stopped.".to_owned()
            }
            Self::Limit(_) => {
                "All of them share these limits. An empty one is no limit.".to_owned()
            }
            Self::Lift(_) => String::new(),
            Self::Cap { at_once, excess, .. } => format!(
                "Beyond {at_once} at once they fail (53000) and free their connections. It cancels the newest {} (57014).",
                excess.len()
            ),
            Self::CapLogins(_, most) => {
                format!("Beyond {most} connections their logins fail (53300). None is closed.")
            }
            Self::End(Signal { terminates: true, .. }) => {
                "Its transaction is rolled back, and its locks are released.".to_owned()
            }
            Self::End(_) => "The statement fails (57014), and its work is rolled back.".to_owned(),
            Self::Pin(_) => "The query keeps its usual plan until unpin_plan().".to_owned(),
        }
    }
}
