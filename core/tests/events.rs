//! The ring of events.

mod server;

use bytemuck::{Zeroable, zeroed_box};
use serde_json::{Value, json};
use server::facts;
use traffic_control_core::base::text::Text;
use traffic_control_core::decisions::event_counts::EventCount;
use traffic_control_core::decisions::events::{Event, Events, tags_as_json};

#[test]
fn the_last_thousand_events_are_kept_in_order() {
    let mut events: Box<Events> = zeroed_box();
    for at in 0..2500 {
        events.record(&Event { at, ..Event::zeroed() }, false);
    }
    assert!(events.oldest_first().iter().map(|event| event.at).eq(1500..2500));
}

#[test]
fn an_event_keeps_the_tags_that_fit_as_valid_json() {
    let tags = facts(&format!(r#"a='"',long={},z=1"#, "x".repeat(2000))).tags;
    let kept: Value = serde_json::from_str(tags_as_json(&tags).as_str()).unwrap();
    assert_eq!(kept, json!({"a": "\"", "z": "1"}));
}

#[test]
fn a_count_that_moves_outlasts_any_number_of_old_budgets() {
    let mut events: Box<Events> = zeroed_box();
    for at in 0..10_000 {
        for budget in ["busy", &format!("old {at}")] {
            events.record(&Event { at, budget: Text::new(budget), ..Event::zeroed() }, false);
        }
    }
    let counts = events.counts.list();
    let (busy, old): (Vec<_>, Vec<_>) = counts.iter().partition(|it| it.budget.as_str() == "busy");
    assert_eq!(busy.iter().map(|it: &&EventCount| it.count).collect::<Vec<_>>(), [10_000]);
    assert!(old.iter().all(|it| it.count == 1));
}

#[test]
fn a_reset_empties_the_view_and_loses_nothing_for_the_history() {
    let mut events: Box<Events> = zeroed_box();
    events.record(&Event { at: 1, ..Event::zeroed() }, false);
    events.clear(None);
    events.record(&Event { at: 2, ..Event::zeroed() }, false);
    assert!(events.oldest_first().iter().map(|event| event.at).eq([2]));
    assert!(events.since(0).iter().map(|event| event.at).eq([1, 2]));
}
