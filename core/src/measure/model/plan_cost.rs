//! Turns the planner's cost into a number that time can be proportional to.

/// What Postgres before 18 adds to a node that an `enable_*` setting forbids but nothing can replace.
const PENALTY: f64 = 1e10;
/// A `LIMIT` may leave only a small part of a penalty. In a cost below this, that does no harm.
pub const WORTH_SEARCHING: f64 = 1e4;
/// Below this, the difference between two plans is lost in what every statement costs.
const FLOOR: f64 = 1.0;
const CEILING: f64 = 1e100;
/// The planner's default cost of handling one row.
const COST_OF_A_ROW: f64 = 0.01;
/// A node that seems to spend more on a row has a part of a penalty in its cost.
const MOST_FOR_A_ROW: f64 = 100.0;
/// A real cost this large could be mistaken for penalties.
const HUGE: f64 = PENALTY / 100.0;

pub fn floored(cost: f64) -> f64 {
    if cost.is_nan() { FLOOR } else { cost.clamp(FLOOR, CEILING) }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Costs {
    pub startup: f64,
    pub total: f64,
}

impl Costs {
    /// A penalty is a start-up cost that none of the node's inputs explains.
    pub fn has_own_penalty(self, costliest_input: f64) -> bool {
        self.startup >= PENALTY && costliest_input < PENALTY
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Limit,
    NestedLoop,
    /// It too may count only a part of an input's cost: another join, or a parallel append.
    Sharing,
    Other,
}

/// A node of a plan that holds a penalty somewhere.
#[derive(Clone, Copy)]
pub struct CostNode {
    planned: Costs,
    rows: f64,
    /// Without penalties.
    real: Costs,
    may_hold_part_of_a_penalty: bool,
}

/// What is known of a plan's subplans, which any of its nodes may be running.
#[derive(Clone, Copy, Default)]
pub struct Subplans {
    costliest: f64,
    have_part_of_a_penalty: bool,
}

impl Subplans {
    pub fn with(self, plan: CostNode) -> Self {
        Self {
            costliest: self.costliest.max(plan.real.total),
            have_part_of_a_penalty: self.have_part_of_a_penalty || plan.may_hold_part_of_a_penalty,
        }
    }

    /// The real cost of the whole, in which a huge subplan may have passed for penalties.
    pub fn under(self, tree: CostNode) -> f64 {
        tree.real.total.max(if self.costliest >= HUGE { self.costliest } else { 0.0 })
    }
}

impl CostNode {
    pub fn new(
        shape: Shape,
        planned: Costs,
        rows: f64,
        inputs: &[Self],
        subplans: Subplans,
    ) -> Self {
        let is_source = |input: &Self| {
            input.may_hold_part_of_a_penalty
                || (shape != Shape::Other && input.pays_while_running())
        };
        let may_hold_part_of_a_penalty =
            subplans.have_part_of_a_penalty || inputs.iter().any(is_source);
        let mut node = Self { planned, rows, real: planned, may_hold_part_of_a_penalty };
        node.real = match (shape, inputs) {
            (Shape::Limit, [input]) => input.part_taken_by(planned),
            _ => node.remainders(shape, inputs, subplans),
        };
        node
    }

    /// Only a penalty that comes after the start-up can be divided.
    fn pays_while_running(&self) -> bool {
        let run = |costs: Costs| costs.total - costs.startup;
        run(self.planned) - run(self.real) >= PENALTY / 2.0
    }

    fn part_taken_by(&self, limit: Costs) -> Costs {
        let part = |cost: f64| {
            let run = (self.planned.total - self.planned.startup).max(f64::MIN_POSITIVE);
            let fraction = ((cost - self.planned.startup) / run).clamp(0.0, 1.0);
            self.real.startup + (self.real.total - self.real.startup) * fraction
        };
        Costs { startup: part(limit.startup), total: part(limit.total) }
    }

    /// Whole penalties leave the real cost as a remainder. Parts of them leave nonsense, and then the
    /// cost is made up from the rows.
    fn remainders(&self, shape: Shape, inputs: &[Self], subplans: Subplans) -> Costs {
        let Self { planned, rows, .. } = *self;
        let sum = |of: fn(&CostNode) -> f64| inputs.iter().map(of).sum::<f64>();
        let (pairs, rescans) = match (shape, inputs) {
            (Shape::NestedLoop, [outer, inner]) => {
                (outer.rows * inner.rows, outer.rows * inner.real.total)
            }
            _ => (0.0, 0.0),
        };
        let handled = rows + pairs + sum(|input| input.rows);
        let rough = sum(|input| input.real.total) + rescans + handled * COST_OF_A_ROW;
        let mut total = planned.total % PENALTY;
        if self.may_hold_part_of_a_penalty
            && total > rough + handled * (MOST_FOR_A_ROW + subplans.costliest)
        {
            total = rough + subplans.costliest;
        }
        let mut startup = planned.startup % PENALTY;
        if startup > total {
            startup = sum(|input| input.real.startup);
        }
        // The remainder alone would also shrink a plan that really costs more than a penalty.
        if rows * COST_OF_A_ROW >= HUGE {
            total = total.max(rows * COST_OF_A_ROW);
        }
        for input in inputs.iter().filter(|input| input.real.total >= HUGE) {
            total = total.max(input.real.total);
            let is_read_first = planned.startup >= input.planned.total;
            startup =
                startup.max(if is_read_first { input.real.total } else { input.real.startup });
        }
        Costs { startup: startup.min(total), total }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(
        shape: Shape,
        (startup, total, rows): (f64, f64, f64),
        inputs: &[CostNode],
    ) -> CostNode {
        CostNode::new(shape, Costs { startup, total }, rows, inputs, Subplans::default())
    }

    fn scan(cost: f64, rows: f64) -> CostNode {
        node(Shape::Other, (PENALTY, PENALTY + cost, rows), &[])
    }

    fn first_row(of: CostNode) -> CostNode {
        let Costs { startup, total } = of.planned;
        node(Shape::Limit, (startup, startup + (total - startup) / of.rows, 1.0), &[of])
    }

    #[test]
    fn a_penalty_is_removed() {
        assert_eq!(scan(25.0, 100.0).real, Costs { startup: 0.0, total: 25.0 });
    }

    #[test]
    fn costly_work_on_few_rows_is_no_penalty() {
        let both = node(Shape::Other, (1e10, 2e10 + 40.0, 20.0), &[scan(20.0, 10.0); 2]);
        assert_eq!(node(Shape::Other, (2e10 + 5e6, 2e10 + 5e6, 1.0), &[both]).real.total, 5e6);
    }

    #[test]
    fn the_part_of_one_that_a_limit_leaves_is_removed() {
        let both = node(Shape::Other, (1e10, 2e10 + 40.0, 20.0), &[scan(20.0, 10.0); 2]);
        let limited = first_row(both);
        assert!((limited.real.total - 2.0).abs() < 1e-6);
        let above = (limited.planned.total, limited.planned.total + 0.01, 1.0);
        assert!(node(Shape::Other, above, &[limited]).real.total < 3.0);
    }

    #[test]
    fn a_huge_plan_stays_huge_unless_little_of_it_is_read() {
        let join = node(Shape::NestedLoop, (2e10, 4e10, 1e12), &[scan(1e4, 1e6); 2]);
        let count = node(Shape::Other, (5e10, 5e10, 1.0), &[join]);
        assert!(join.real.total >= 1e10);
        assert!(count.real.total >= 1e10);
        let sorted = node(Shape::Other, (5e10, 6e10, 1e12), &[join]);
        assert!(first_row(sorted).real.total >= 1e10);
        assert!(first_row(join).real.total < 1.0);
    }
}
