//! Passes, which let a short statement that comes again and again skip matching and estimating.
//!
//! Postgres's own work on a statement pushes our code out of the CPU's first cache, so what we add is
//! set by how much code we run. A pass holds all that was worked out last time.

use super::meter::{Meter, Tally};
use crate::gate::{Gate, Grant, Precedent};
use crate::model::Subject;
use crate::shared::Host;
use crate::tags::Comments;
use crate::time::{MILLISECOND, Nanos};

const PASSES: usize = u64::BITS as usize;
/// After this, the estimate is made anew. No pass is given under a rule that expires sooner.
pub const LIFETIME: Nanos = 100 * MILLISECOND;

#[derive(Default)]
pub struct Pass {
    /// That of the classifier when it was given.
    epoch: u64,
    expires: Nanos,
    subject: Subject,
    /// The statement's text, ending in NUL.
    sql: Vec<u8>,
    comments: Comments,
    pub precedents: Vec<Precedent>,
    /// The runs that the meter has yet to hear of in detail.
    runs: Tally,
}

pub struct Passes {
    /// A bit for each pass that has runs.
    used: u64,
    passes: Box<[Pass; PASSES]>,
}

impl Default for Passes {
    fn default() -> Self {
        let passes = Box::new(std::array::from_fn(|_| Pass::default()));
        Self { used: 0, passes }
    }
}

fn place(query_id: i64) -> usize {
    query_id as usize % PASSES
}

impl Passes {
    /// The pass for this plan, if `has_its_tags` accepts the text or the comments that it was given for.
    #[inline]
    pub fn find(
        &self,
        (query_id, plan_cost): (i64, f64),
        epoch: u64,
        now: Nanos,
        has_its_tags: impl FnOnce(&[u8], &Comments) -> bool,
    ) -> Option<&Pass> {
        Some(self.of(query_id)).filter(|pass| {
            (pass.epoch, pass.subject.key.query_id) == (epoch, query_id)
                && pass.subject.plan_cost == plan_cost
                && now < pass.expires
                && has_its_tags(&pass.sql, &pass.comments)
        })
    }

    /// The pass that [`Self::find`] last gave for this query id.
    #[inline]
    pub fn of(&self, query_id: i64) -> &Pass {
        &self.passes[place(query_id)]
    }

    #[inline]
    pub fn count_run(&mut self, query_id: i64, wall: Nanos) {
        self.passes[place(query_id)].runs.add(wall);
        self.used |= 1 << place(query_id);
    }

    pub fn withdraw(&mut self, query_id: i64) {
        self.passes[place(query_id)].expires = 0;
    }

    /// Gives a pass to a statement that has just been admitted, if its budgets allow one.
    pub fn give<H: Host>(
        &mut self,
        (subject, sql, comments): (&Subject, &[u8], &Comments),
        (gate, grant): (&Gate<'_, H>, &Grant),
        meter: &mut Meter,
        epoch: u64,
        now: Nanos,
    ) {
        if gate.precedents(grant).any(|precedent| precedent.is_none()) {
            return;
        }
        let pass = &mut self.passes[place(subject.key.query_id)];
        pass.itemize(meter);
        pass.precedents.clear();
        pass.precedents.extend(gate.precedents(grant).flatten());
        pass.sql.clear();
        pass.sql.extend(sql.iter().chain(&[0]));
        pass.comments.copy_from(comments);
        (pass.subject, pass.epoch, pass.expires) = (*subject, epoch, now + LIFETIME);
    }

    /// Tells the meter whose the runs were. It must hear that before it settles its batch.
    pub fn itemize(&mut self, meter: &mut Meter) {
        while self.used != 0 {
            self.passes[self.used.trailing_zeros() as usize].itemize(meter);
            self.used &= self.used - 1;
        }
    }
}

impl Pass {
    fn itemize(&mut self, meter: &mut Meter) {
        let holds = self.precedents.iter().map(|precedent| &precedent.hold);
        meter.itemize(holds, &self.subject, std::mem::take(&mut self.runs));
    }
}
