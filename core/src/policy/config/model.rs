//! What a configuration says, once it has been read and checked.

pub use super::budget::Budget;
use super::condition::{AnyOf, TableName, TextPattern};
use crate::base::time::{Nanos, UnixMicros};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};

pub const MAX_SETTING_BYTES: usize = 256 * 1024;
pub const MAX_FILE_BYTES: usize = 32 * 1024 * 1024;
pub const MAX_BUDGETS: usize = 10_000;
pub const MAX_RULES: usize = 100_000;
pub const MAX_CUSTOM_METRICS: usize = 64;
/// For the names of budgets and custom metrics, which are kept in shared memory.
pub const MAX_NAME_BYTES: usize = 128;

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    Serialize,
    Deserialize,
    IntoStaticStr,
    VariantArray,
)]
#[strum(serialize_all = "snake_case")]
pub enum Mode {
    #[default]
    Warn,
    Enforce,
    Off,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, IntoStaticStr, VariantArray,
)]
#[strum(serialize_all = "snake_case")]
pub enum Measure {
    #[default]
    Cpu,
    Wall,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, IntoStaticStr, VariantArray,
)]
#[strum(serialize_all = "snake_case")]
pub enum OnStale {
    #[default]
    Allow,
    Refuse,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
pub enum Priority {
    Low,
    Normal,
    High,
}

/// What happens to a running statement that its share or its thresholds would not admit.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, IntoStaticStr, VariantArray,
)]
#[strum(serialize_all = "snake_case")]
pub enum Overrun {
    Slow,
    Allow,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionThrottle {
    /// Above zero.
    pub max_qps: f64,
    /// `None` never disconnects.
    pub throttling_duration: Option<Nanos>,
    /// Above zero.
    pub sampling_duration: Nanos,
    pub continuous_duration: Nanos,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Threshold {
    /// A built-in or custom metric, in lower case. It may name neither.
    pub metric: String,
    /// In the metric's unit; durations in milliseconds, sizes in bytes.
    pub limit: f64,
    /// The limit is not in the built-in metric's unit, so only a custom metric of that name can use it.
    pub is_for_custom_metric: bool,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, IntoStaticStr, VariantArray,
)]
#[strum(serialize_all = "snake_case")]
pub enum BuiltinMetric {
    ReplicationLag,
    ActiveBackends,
    CommitDelay,
    LoadAverage,
    ConnectionUsage,
    DiskUsage,
    XminAge,
    ArchiveBacklog,
    SlotBacklog,
    StandbysMissing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Millis,
    Percent,
    Bytes,
    Number,
}

impl BuiltinMetric {
    pub const ALL: [Self; Self::VARIANTS.len()] = *Self::VARIANTS.first_chunk().unwrap();

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|metric| metric.name() == name)
    }

    pub fn unit(self) -> Unit {
        match self {
            Self::ReplicationLag | Self::CommitDelay => Unit::Millis,
            Self::ConnectionUsage | Self::DiskUsage => Unit::Percent,
            Self::ArchiveBacklog | Self::SlotBacklog => Unit::Bytes,
            Self::ActiveBackends | Self::LoadAverage | Self::XminAge | Self::StandbysMissing => {
                Unit::Number
            }
        }
    }

    /// These names were free in 0.1.0, so a custom metric that has one keeps it.
    pub fn gives_up_its_name(self) -> bool {
        matches!(self, Self::ArchiveBacklog | Self::SlotBacklog | Self::StandbysMissing)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CustomMetric {
    /// In lower case.
    pub name: String,
    pub query: String,
    pub role: String,
    /// Above zero.
    pub timeout: Nanos,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    /// `None` only in an exempt rule.
    pub budget: Option<String>,
    /// No key repeats.
    pub tags: Vec<(String, AnyOf<TextPattern>)>,
    pub username: Option<AnyOf<TextPattern>>,
    pub role: Option<AnyOf<TextPattern>>,
    pub member_of: Option<AnyOf<TextPattern>>,
    pub database: Option<AnyOf<TextPattern>>,
    pub application_name: Option<AnyOf<TextPattern>>,
    pub remote_address: Option<AnyOf<AddressBlock>>,
    pub query_id: Option<AnyOf<i64>>,
    /// Command tags, as Postgres spells them.
    pub command: Option<AnyOf<TextPattern>>,
    pub table: Option<AnyOf<TableName>>,
    pub comment: Option<AnyOf<TextPattern>>,
    pub each: Option<EachKey>,
    pub exempt: bool,
    pub expires_at: Option<UnixMicros>,
    /// The rule as it was written.
    pub json: String,
}

impl Rule {
    /// The rule's conditions and effect, however they were written, without its expiry.
    pub fn meaning(&self) -> impl std::hash::Hash {
        let mut tags = Vec::from_iter(&self.tags);
        tags.sort_unstable();
        let login = (&self.username, &self.member_of, &self.database, &self.remote_address);
        let session = (&self.role, &self.application_name);
        let statement = (tags, &self.query_id, &self.command, &self.table, &self.comment);
        (login, session, statement, (&self.budget, &self.each, self.exempt))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum AddressBlock {
    /// Unix sockets.
    Local,
    /// Host bits are clear, and an IPv4-mapped block is held as IPv4.
    Net(IpNet),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum EachKey {
    Tag(String),
    Username,
    Role,
    Database,
    ApplicationName,
    RemoteAddress,
    QueryId,
    Command,
}

/// The contents of `policy_file` or `throttles`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Document {
    pub budgets: Vec<Budget>,
    pub rules: Vec<Rule>,
}

macro_rules! with_name {
    ($($type:ty),*) => {$(
        impl $type {
            /// The word for it in a configuration.
            pub fn name(self) -> &'static str {
                self.into()
            }
        }
    )*};
}
with_name!(Mode, Measure, OnStale, Priority, Overrun, BuiltinMetric);
