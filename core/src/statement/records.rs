//! What a statement leaves for the views: its load in `usage`, and its text wherever that is missing.

use super::{Backend, Connection, Source};
use crate::model::Observation;
use crate::shared::text::{QUERY_BYTES, Query};
use crate::shared::usage::{Entry, Load};
use crate::tags;
use crate::time::Nanos;

impl<B: Backend> Connection<B> {
    /// The text of the statement that is open or just ending. It is too slow to make for each.
    #[cold]
    pub(super) fn query(&self) -> Query {
        if let Some(query) = self.query_of_cursor() {
            return *query;
        }
        let (description, session) = (&self.statement.description, self.classifier.session());
        let outer = description.source.without_prepared();
        let text = match description.identity.via_execute {
            true if description.source.has_prepared() => description.source.own_text(),
            true => &self.statement.prepared_text,
            false => outer.own_text(),
        };
        Query::new(&tags::redact(text, session.syntax, QUERY_BYTES), session.role)
    }

    /// A `DEALLOCATE` could free it while the statement runs.
    pub(super) fn keep_prepared_text(&mut self) {
        let text = self.statement.description.source.own_text();
        text[..text.len().min(tags::MOST_READ + 1)].clone_into(&mut self.statement.prepared_text);
    }

    /// Puts a load down to the statement whose facts were read last. Returns false if the table is
    /// busy and it may not wait.
    pub(super) fn write_usage(&mut self, load: Load, may_wait: bool, now: Nanos) -> bool {
        let (facts, backend) = (&self.classifier.session().facts, &self.server.backend);
        let entry = Entry::new(facts, load, self.usage.busy_since(load, now), now);
        let mut lacks_query = false;
        let is_written = backend.with_usage(may_wait, |usage| lacks_query = usage.add(&entry));
        if let Some(query_id) = facts.query_id.filter(|_| lacks_query) {
            let query = self.query();
            backend.with_usage(may_wait, |usage| usage.set_query(query_id, &query));
        }
        is_written
    }

    /// Teaches the model, and gives a new pattern its text.
    pub(super) fn learn(
        &self,
        observation: &Observation,
        now: Nanos,
        query: impl FnOnce() -> Query,
    ) {
        let (shared, host) = (self.server.shared, self.server.backend.host());
        if let Some(pattern) = shared.learn(observation, now, host)
            && shared.patterns.get(pattern).lacks_query()
        {
            shared.patterns.set_query(pattern, query().as_str(), host);
        }
    }
}
