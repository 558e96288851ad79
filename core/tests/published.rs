//! Changes that need no reload, and what a server takes of a published version.

use traffic_control_core::policy::{Change, Loader, Policy, Published, Setting, Settings};

struct Server {
    loader: Loader,
    policy: Policy,
}

impl Server {
    fn new(budgets: &str) -> Self {
        let mut server = Self { loader: Loader::default(), policy: Policy::default() };
        server.reload(budgets);
        server
    }

    fn reload(&mut self, budgets: &str) {
        let offer = [budgets, "", "", "", ""].map(|text| Ok(text.as_bytes().to_vec()));
        let settings = Settings { enabled: true, cpus: 1.0, ..Settings::default() };
        let made = self.loader.reload(&self.policy, offer, settings, Default::default(), 0);
        self.policy = made.expect("a new policy").policy;
    }

    /// As another process would, from the loader's image.
    fn change(&mut self, change: Change) {
        self.loader = postcard::from_bytes(&postcard::to_stdvec(&self.loader).unwrap()).unwrap();
        self.policy = self.loader.change(&self.policy, change, 0).expect("a new policy").policy;
    }

    fn names(&self) -> Vec<&str> {
        self.policy.budgets.iter().map(|budget| budget.spec.name.as_str()).collect()
    }
}

fn version(number: i64, budgets: &str, throttles: &str) -> Published {
    let [policy, throttles] =
        [budgets, throttles].map(|list| format!(r#"{{"budgets": [{list}]}}"#));
    Published { version: Some(number), policy, throttles }
}

#[test]
fn a_change_keeps_the_last_good_values_their_errors_and_identities() {
    let mut server = Server::new(r#"{"name": "own"}"#);
    server.reload("[{");
    let (id, error) = (server.policy.budgets[0].id, server.policy.config_error.clone());
    server.change(Change::Throttles(r#"{"budgets": {"name": "t"}}"#.to_owned()));
    server.change(Change::Published(version(7, r#"{"name": "p"}"#, "")));
    server.change(Change::Disabled(true));
    assert_eq!(server.names(), ["own", "t", "p"]);
    assert!(error.is_some());
    assert_eq!((server.policy.budgets[0].id, &server.policy.config_error), (id, &error));
    assert!(!server.policy.settings.enabled);

    server.change(Change::Disabled(false));
    server.reload("");
    assert_eq!(server.names(), ["p"]);
    assert_eq!((server.policy.settings.enabled, server.policy.published_version), (true, Some(7)));
}

#[test]
fn published_budgets_give_way_when_there_is_no_room_and_throttles_last() {
    let many = |stem: &str| {
        let budgets = (0..10_000).map(|number| format!(r#"{{"name":"{stem}{number}"}}"#));
        budgets.collect::<Vec<_>>().join(",")
    };
    let mut server = Server::new(&format!("[{}]", many("o")));
    server.change(Change::Published(version(1, &many("p"), r#"{"name": "t"}"#)));
    assert_eq!(server.names()[9_999..10_002], ["o9999", "t", "p0"]);
    assert!(server.policy.config_error.unwrap().contains("9761 published budgets are left out"));
}

#[test]
fn a_server_keeps_the_part_that_it_cannot_use() {
    let (server, good) = (Server::new(""), version(1, r#"{"name": "p"}"#, r#"{"name": "t"}"#));
    let needs_metric = r#"{"name": "x", "thresholds": {"backlog": 1}}"#;
    for bad in [needs_metric, r#"{"name": "x", "key_of_the_future": 1}"#] {
        let (taken, cause) = good.advance(version(2, bad, ""), &server.policy);
        assert_eq!(taken, version(1, r#"{"name": "p"}"#, ""));
        assert!(cause.unwrap().starts_with("published version 2 cannot be used"));
        let (taken, _) = good.advance(version(2, "", bad), &server.policy);
        assert_eq!(taken, version(1, "", r#"{"name": "t"}"#));
    }
}

#[test]
fn a_published_rule_may_name_a_budget_of_the_configuration_but_no_local_throttle() {
    let mut server = Server::new(r#"{"name": "own"}"#);
    server.change(Change::Throttles(r#"{"budgets": {"name": "t"}}"#.to_owned()));
    let check = |budget: &str| {
        let policy = format!(r#"{{"rules": [{{"budget": "{budget}"}}]}}"#);
        Published { policy, ..Published::default() }.check(Setting::Published, &server.policy)
    };
    assert_eq!(check("own"), Ok(Vec::new()));
    assert!(check("t").is_err());
}
