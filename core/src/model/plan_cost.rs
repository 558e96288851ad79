//! Turns the planner's cost into a number that time can be proportional to.

/// What Postgres before 18 adds to a node that an `enable_*` setting forbids but nothing can replace.
pub const PENALTY: f64 = 1e10;
/// Below this, the difference between two plans is lost in what every statement costs.
const FLOOR: f64 = 1.0;
const CEILING: f64 = 1e100;
/// The planner's default cost of handling one row.
const COST_OF_A_ROW: f64 = 0.01;

pub fn floored(cost: f64) -> f64 {
    if cost.is_nan() { FLOOR } else { cost.clamp(FLOOR, CEILING) }
}

/// Looks through the nodes of a costly plan for the penalty.
#[derive(Default)]
pub struct PenaltySearch {
    found: bool,
    most_rows: f64,
}

impl PenaltySearch {
    /// A penalty is a start-up cost that none of the node's inputs explains.
    pub fn visit(&mut self, startup_cost: f64, costliest_input: f64, rows: f64) {
        self.found |= startup_cost >= PENALTY && costliest_input < PENALTY;
        self.most_rows = self.most_rows.max(rows);
    }

    pub fn real_cost(&self, total_cost: f64) -> f64 {
        if !self.found {
            return total_cost;
        }
        // The remainder alone would also shrink a plan that really costs more than a penalty.
        let huge = Some(self.most_rows * COST_OF_A_ROW).filter(|&cost| cost >= PENALTY / 100.0);
        (total_cost % PENALTY).max(huge.unwrap_or(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn real_cost(nodes: &[(f64, f64, f64)], total: f64) -> f64 {
        let mut search = PenaltySearch::default();
        for &(startup, input, rows) in nodes {
            search.visit(startup, input, rows);
        }
        search.real_cost(total)
    }

    #[test]
    fn a_penalty_is_removed() {
        assert_eq!(real_cost(&[(1e10, 0.0, 100.0)], 1e10 + 25.0), 25.0);
    }

    #[test]
    fn a_huge_plan_stays_huge_with_or_without_a_penalty() {
        let count_of_cross_join = [(2e10, 2e10, 1.0), (0.0, 1e4, 1e12)];
        assert_eq!(real_cost(&count_of_cross_join, 2e10), 2e10);
        assert!(real_cost(&[(1e10, 1e4, 1e12)], 3e10) >= 1e10);
    }
}
