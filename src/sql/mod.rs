//! The functions behind the extension's SQL objects.

mod activity;
mod cooperate;
mod denials;
mod explain;
mod manage;
mod publish;
mod rules;
mod scripts;
mod status;
mod throttle;
mod usage;
mod views;

use crate::call::export;

/// These hooks are needed with or without the preload.
pub fn install() {
    scripts::install();
    denials::install();
}

export! {
    traffic_control_budgets => views::budgets,
    traffic_control_activity => activity::activity,
    traffic_control_buckets => views::buckets,
    traffic_control_rules => rules::rules,
    traffic_control_patterns => views::patterns,
    traffic_control_metrics => views::metrics,
    traffic_control_event_counts => views::event_counts,
    traffic_control_events => views::events,
    traffic_control_guards => views::guards,
    traffic_control_usage => usage::usage,
    traffic_control_status => status::status,
    traffic_control_check => cooperate::check,
    traffic_control_wait => cooperate::wait,
    traffic_control_explain => explain::explain,
    traffic_control_validate => manage::validate,
    traffic_control_validate_policy => manage::validate_policy,
    traffic_control_reset => manage::reset,
    traffic_control_throttle => throttle::throttle,
    traffic_control_throttle_everywhere => throttle::throttle,
    traffic_control_unthrottle => throttle::unthrottle,
    traffic_control_disable => throttle::disable,
    traffic_control_enable => throttle::enable,
    traffic_control_publish => publish::publish,
    traffic_control_publish_jsonb => publish::publish_jsonb,
    traffic_control_published => publish::published,
}

// A restore calls these, and must work without the preload.
export! { |_info|
    traffic_control_superusers_only => publish::superusers_only(),
    traffic_control_announce => publish::announce(),
}
