//! The usage table and the ring of events.

mod server;

use bytemuck::{Zeroable, zeroed_box};
use serde_json::{Value, json};
use server::{MS, START, facts};
use traffic_control_core::model::Cost;
use traffic_control_core::shared::events::{Event, Events, tags_as_json};
use traffic_control_core::shared::usage::{Kind, Load, Usage};
use traffic_control_core::time::{MINUTE, Nanos};

fn load(cpu: Nanos) -> Load {
    Load { statements: 1, cost: Cost { cpu, wall: cpu } }
}

fn used_ms(usage: &Usage, key: &str, value: &str, now: Nanos) -> Option<Nanos> {
    let mut rows = usage.report(now).rows.into_iter();
    rows.find(|row| row.key == key && row.value == value).map(|row| row.load.cost.cpu / MS)
}

#[test]
fn endless_values_and_keys_crowd_out_nothing_that_matters() {
    let mut usage: Box<Usage> = zeroed_box();
    for run in 0..5000 {
        let tags = format!("job=report,id={run},traceparent={run},key{run}=x");
        usage.add(&facts(&tags), load(10 * MS), START);
        // It starts late, when the lightest value of its key is already heavier than one of its runs.
        if run >= 2500 {
            usage.add(&facts("id=steady"), load(2 * MS), START);
        }
    }
    let rows = usage.report(START).rows;
    assert_eq!(used_ms(&usage, "job", "report", START), Some(50_000));
    assert!(used_ms(&usage, "id", "steady", START).unwrap() > 4500);
    assert!(rows.iter().all(|row| row.key != "traceparent"));
    let heaviest_tag = rows.iter().find(|row| row.kind == Kind::Tag).unwrap();
    assert_eq!(heaviest_tag.rule(), Some(json!({"tags": {"job": "report"}})));
}

#[test]
fn load_is_forgotten_after_five_minutes() {
    let mut usage: Box<Usage> = zeroed_box();
    usage.add(&facts("job=x"), load(MS), 60 * MINUTE);
    usage.add(&facts("job=x"), load(10 * MS), 62 * MINUTE);
    let seen = [64, 65, 66, 67].map(|minute| used_ms(&usage, "job", "x", minute * MINUTE));
    assert_eq!(seen, [Some(11), Some(10), Some(10), None]);
}

#[test]
fn a_value_that_was_cut_offers_no_rule() {
    let mut usage: Box<Usage> = zeroed_box();
    usage.add(&facts(&format!("job={}", "x".repeat(500))), load(MS), START);
    assert_eq!(usage.report(START).rows[0].rule(), None);
}

#[test]
fn the_last_thousand_events_are_kept_in_order() {
    let mut events: Box<Events> = zeroed_box();
    for at in 0..2500 {
        events.record(&Event { at, ..Event::zeroed() });
    }
    assert!(events.oldest_first().iter().map(|event| event.at).eq(1500..2500));
}

#[test]
fn an_event_keeps_the_tags_that_fit_as_valid_json() {
    let tags = facts(&format!(r#"a='"',long={},z=1"#, "x".repeat(2000))).tags;
    let kept: Value = serde_json::from_str(tags_as_json(&tags).as_str()).unwrap();
    assert_eq!(kept, json!({"a": "\"", "z": "1"}));
}
