//! One decision of a budget or a guard about one client.

use super::Level;
use super::events::Event;
use crate::base::ids::BudgetId;
use crate::base::text::Text;
use crate::policy::GuardName;
use crate::policy::config::Mode;
use bytemuck::Zeroable;

#[derive(Clone, Debug, PartialEq)]
pub enum Decider {
    /// `key` is the bucket's value for the budget's `each`.
    Budget {
        id: BudgetId,
        name: String,
        key: Option<String>,
    },
    Guard(GuardName),
}

#[derive(Clone, Copy, Debug, PartialEq, Zeroable)]
#[repr(u8)]
pub enum Verb {
    /// Nothing is done, but the operator should know.
    Report = 0,
    Queue,
    Pause,
    StepAside,
    /// Fails a statement that has done nothing, or whose work is all rolled back.
    Refuse,
    /// Fails a running statement.
    Stop,
    /// Closes a connection at its login, or before a statement.
    RefuseConnection,
    /// Closes a connection in the middle of a transaction.
    Close,
}

/// The `outcome` column of `events`.
#[derive(Clone, Copy, Debug, PartialEq, Zeroable, strum::EnumCount, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[repr(u8)]
pub enum Outcome {
    Refused = 0,
    Warned,
    Cancelled,
    Queued,
    Paused,
    SteppedAside,
}

/// The five characters of a SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr)]
pub enum SqlState {
    #[strum(serialize = "01000")]
    Warning,
    #[strum(serialize = "25P03")]
    IdleInTransaction,
    #[strum(serialize = "40001")]
    SerializationFailure,
    #[strum(serialize = "53000")]
    InsufficientResources,
    #[strum(serialize = "53100")]
    DiskFull,
    #[strum(serialize = "53200")]
    OutOfMemory,
    #[strum(serialize = "53300")]
    TooManyConnections,
    #[strum(serialize = "53400")]
    LimitExceeded,
    #[strum(serialize = "55P03")]
    LockNotAvailable,
    #[strum(serialize = "57014")]
    Cancelled,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Message {
    pub text: String,
    pub detail: String,
    pub hint: String,
}

#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Decision {
    pub by: Decider,
    pub verb: Verb,
    /// False in `warn` mode, where the verb is not carried out.
    pub is_enforced: bool,
    /// For the verbs that fail something. Each verb has a default.
    pub code: SqlState,
    /// The limit, metric or guard.
    pub reason: String,
    /// What was measured, and its limit: times in milliseconds, sizes in bytes.
    pub value: Option<f64>,
    pub threshold: Option<f64>,
    pub message: Message,
    /// Too frequent for the `events` view, as queueing is. It is counted and recorded all the same.
    pub is_routine: bool,
}

impl Decision {
    pub fn new(by: Decider, mode: Mode, verb: Verb, reason: &str, text: String) -> Self {
        let code = match verb {
            Verb::Stop => SqlState::Cancelled,
            Verb::Close => SqlState::IdleInTransaction,
            _ => SqlState::InsufficientResources,
        };
        let (is_enforced, reason) =
            (mode == Mode::Enforce && verb != Verb::Report, reason.to_owned());
        let message = Message { text, ..Message::default() };
        Self {
            by,
            verb,
            is_enforced,
            code,
            reason,
            value: None,
            threshold: None,
            message,
            is_routine: false,
        }
    }

    pub fn by_guard(guard: GuardName, mode: Mode, verb: Verb) -> Self {
        let did = match verb {
            Verb::Report => "reports this",
            Verb::Queue => "queued this statement",
            Verb::Pause => "paused this statement",
            Verb::StepAside => "made this statement step aside",
            Verb::Refuse => "refused this statement",
            Verb::Stop => "stopped this statement",
            Verb::RefuseConnection => "refused this connection",
            Verb::Close => "closed this connection",
        };
        let would = if mode == Mode::Enforce || verb == Verb::Report { "" } else { "would have " };
        let text = format!("Traffic Control: the {guard} guard {would}{did}");
        Self::new(Decider::Guard(guard), mode, verb, guard.into(), text)
    }

    /// For `Verb::Report`: what the guard did, in place of "reports this".
    pub fn saying(mut self, what: &str) -> Self {
        self.message.text = format!("Traffic Control: the {} guard {what}", self.reason);
        self
    }

    pub fn with_code(self, code: SqlState) -> Self {
        Self { code, ..self }
    }

    pub fn measured(self, value: f64, threshold: f64) -> Self {
        Self { value: Some(value), threshold: Some(threshold), ..self }
    }

    /// `detail` has the culprit and the numbers, and `hint` says what to do.
    pub fn explained(mut self, detail: impl Into<String>, hint: impl Into<String>) -> Self {
        (self.message.detail, self.message.hint) = (detail.into(), hint.into());
        self
    }

    pub fn outcome(&self) -> Outcome {
        match self.verb {
            _ if !self.is_enforced => Outcome::Warned,
            Verb::Report => Outcome::Warned,
            Verb::Queue => Outcome::Queued,
            Verb::Pause => Outcome::Paused,
            Verb::StepAside => Outcome::SteppedAside,
            Verb::Refuse | Verb::RefuseConnection => Outcome::Refused,
            Verb::Stop | Verb::Close => Outcome::Cancelled,
        }
    }

    /// `None` if only the views show the decision.
    pub fn level(&self) -> Option<Level> {
        Some(match self.verb {
            Verb::Report => Level::Log,
            _ if !self.is_enforced => match self.by {
                Decider::Guard(guard) if guard.needs_all() => Level::Log,
                _ => Level::Warning,
            },
            Verb::Queue | Verb::Pause => return None,
            Verb::StepAside => Level::Log,
            Verb::Refuse | Verb::Stop => Level::Error,
            Verb::RefuseConnection | Verb::Close => Level::Fatal,
        })
    }

    pub(super) fn as_event(&self, about: &Event) -> Event {
        let (budget, key) = match &self.by {
            Decider::Budget { name, key, .. } => (name.as_str(), key.as_deref()),
            Decider::Guard(_) => ("", None),
        };
        Event {
            budget: Text::new(budget),
            key: Text::new(key.unwrap_or_default()),
            keyed: key.is_some(),
            verb: self.verb,
            outcome: self.outcome(),
            reason: Text::new(&self.reason),
            value: self.value.unwrap_or(f64::NAN),
            threshold: self.threshold.unwrap_or(f64::NAN),
            ..*about
        }
    }
}
