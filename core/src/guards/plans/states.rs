//! What the controller of a query tells others.

use bytemuck::Zeroable;

/// A turn of events that is worth recording.
#[derive(Clone, Copy, Debug, PartialEq, Zeroable)]
#[repr(u8)]
pub enum PlanChange {
    /// A far worse plan is in use. If the guard enforces, its trial begins.
    Regressed = 0,
    /// The usual plan has proved better.
    Restored,
    /// The usual plan was no better.
    Undone,
    /// The planner's own plan has proved good again.
    LetGo,
    /// The usual plan cannot be made any more.
    Dropped,
}

/// What the backend that reported a run must do.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RunReply {
    /// How many runs of this query it may leave unmeasured.
    pub stride: u8,
    pub change: Option<PlanChange>,
    /// Have every backend plan the query anew.
    pub drop_cached_plans: bool,
    /// This run's plan is to be the usual one: hand over its outline.
    pub wants_outline: bool,
    pub check_statistics: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PlanState {
    Usual,
    Regressed,
    Restored,
    Pinned,
}

impl PlanState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Usual => "usual",
            Self::Regressed => "regressed",
            Self::Restored => "restored",
            Self::Pinned => "pinned",
        }
    }
}
