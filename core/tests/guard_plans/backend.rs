//! One backend that runs one query, and the sampler, as far as the plans guard sees them.

use crate::server::Heap;
use traffic_control_core::base::time::{MILLISECOND, Nanos, SECOND};
use traffic_control_core::guards::plans::outline::{FromItem, Outline, PlanId, Scan, ScanAccess};
use traffic_control_core::guards::plans::{
    Misfit, PlanChange, PlanRun, PlanSummary, PlanTable, QueryKey, UsualPlan,
};

pub const QUERY_ID: i64 = -7;
/// Plans, by the index that they use.
pub const USUAL: u32 = 1;
pub const BAD: u32 = 2;
pub const OTHER: u32 = 3;
const BETWEEN_CHECKPOINTS: Nanos = 2 * MILLISECOND;

fn outline_of(plan: u32) -> Outline {
    let scan = Scan {
        item: FromItem { table: 16384, alias: 0 },
        accesses: vec![ScanAccess::Index(plan)],
        is_lookup: false,
    };
    Outline { scans: vec![scan], ..Outline::default() }
}

pub fn id_of(plan: u32) -> PlanId {
    outline_of(plan).id()
}

pub fn text_of(plan: u32) -> String {
    format!("Index Scan using i{plan} on t")
}

pub fn key_of(query_id: i64) -> QueryKey {
    QueryKey::new(5, 10, query_id, 0, &outline_of(USUAL))
}

/// The planner's choice for a call, its cost, and the cost of the usual plan in its place.
#[derive(Clone, Copy)]
pub struct Call {
    pub plan: u32,
    pub cost: Nanos,
    pub by_usual: Nanos,
}

impl Call {
    pub fn of(plan: u32, cost: Nanos) -> Self {
        Self { plan, cost, by_usual: cost }
    }

    /// A call that is left out unless its plan is replaced.
    pub fn only_if_replaced(self) -> Self {
        Self { cost: 0, ..self }
    }
}

#[derive(Debug, Default)]
pub struct Served {
    pub calls: u32,
    pub replaced: u32,
    /// Those that had a checkpoint.
    pub slow: u32,
}

pub struct Server {
    pub table: PlanTable,
    pub now: Nanos,
    pub between_calls: Nanos,
    pub enforces: bool,
    pub misfit: Option<Misfit>,
    pub reports: u32,
    /// False if a test runs the real watch.
    pub ticks: bool,
    /// The incidents at the last tick, and the most at any.
    pub harmed: usize,
    pub most_harmed: usize,
    changes: Vec<PlanChange>,
    countdown: u8,
    last_tick: Nanos,
}

impl Server {
    pub fn new() -> Self {
        Self {
            table: PlanTable::new(&mut Heap),
            now: 1000 * SECOND,
            between_calls: 10 * MILLISECOND,
            enforces: true,
            misfit: None,
            reports: 0,
            ticks: true,
            harmed: 0,
            most_harmed: 0,
            changes: Vec::new(),
            countdown: 0,
            last_tick: 0,
        }
    }

    pub fn summary(&self) -> PlanSummary {
        self.table.list(self.now).pop().expect("the query has been learned")
    }

    /// Since the last call of this.
    pub fn changes(&mut self) -> Vec<PlanChange> {
        self.tick();
        std::mem::take(&mut self.changes)
    }

    /// `call` is given the number of the call.
    pub fn serve(&mut self, duration: Nanos, call: impl Fn(u32) -> Call) -> Served {
        let (mut served, end) = (Served::default(), self.now + duration);
        while self.now < end {
            self.run(call(served.calls), &mut served);
            served.calls += 1;
            self.now += self.between_calls;
            if self.ticks && self.now - self.last_tick >= SECOND / 2 {
                self.tick();
            }
        }
        served
    }

    fn tick(&mut self) {
        self.last_tick = self.now;
        if self.table.needs_tending() {
            let tended = self.table.tend(self.enforces, false, self.now);
            self.changes.extend(tended.news.iter().map(|it| it.change));
            self.harmed = tended.harmed.len();
            self.most_harmed = self.most_harmed.max(self.harmed);
        }
    }

    fn is_replaced(&mut self, plan: PlanId) -> bool {
        if !self.table.flags.may_be_watched(QUERY_ID) {
            return false;
        }
        let key = key_of(QUERY_ID);
        let advice = self.table.advise(&key, plan, self.enforces, true, self.now);
        let is_advised = advice.replace_with.is_some();
        if is_advised || advice.is_probe {
            self.countdown = 0;
        }
        if is_advised {
            self.table.count_fit(&key, plan, self.misfit, self.now);
        }
        is_advised && self.misfit.is_none()
    }

    fn run(&mut self, call: Call, served: &mut Served) {
        let plan = id_of(call.plan);
        let is_replaced = self.is_replaced(plan);
        let cost = if is_replaced { call.by_usual } else { call.cost };
        served.replaced += u32::from(is_replaced);
        served.slow += u32::from(cost > BETWEEN_CHECKPOINTS);
        let is_sampled = self.countdown == 0;
        self.countdown = self.countdown.saturating_sub(1);
        let (start, mut run) =
            (self.now, PlanRun { plan, is_replaced, is_sampled, ..PlanRun::default() });
        self.now += cost;
        if cost == 0 || !(is_sampled || cost > BETWEEN_CHECKPOINTS) {
            return;
        }
        let checkpoints = std::iter::successors(Some(BETWEEN_CHECKPOINTS), |it| Some(it * 2));
        for cpu in checkpoints.take_while(|&it| it < cost).chain([cost]) {
            (run.cpu, run.wall, self.now) = (cpu, (cpu == cost).then_some(cost), start + cpu);
            self.report(&run);
            run.reported = Some(cpu);
        }
    }

    pub fn report(&mut self, run: &PlanRun) {
        let plan = (1..).find(|&it| id_of(it) == run.plan).unwrap();
        let key = key_of(QUERY_ID);
        let (reply, _) =
            self.table.observe(&key, run, self.enforces, self.now, || text_of(plan)).unwrap();
        self.reports += 1;
        self.countdown =
            if run.is_sampled { reply.stride } else { reply.stride.min(self.countdown) };
        if reply.wants_outline {
            let (query, username, database) = Default::default();
            let usual = UsualPlan {
                outline: outline_of(plan),
                text: text_of(plan),
                query,
                username,
                database,
            };
            self.table.learn(&key, &usual, self.now);
        }
    }
}
