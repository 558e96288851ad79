//! Which long statements take more than their share, by how many processes each query keeps busy.

use super::constants::{CROWD, FAR_SMALLER};
use crate::base::hash::stable_hash;
use std::collections::HashMap;

/// One query of one workload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Flow {
    pub workload: u64,
    pub query: u64,
}

impl Flow {
    /// Never zero.
    pub fn id(self) -> u64 {
        stable_hash(&self).max(1)
    }
}

/// The CPUs that each flow would use if it could.
pub type Demands = HashMap<Flow, f64>;

#[derive(Clone, Debug, Default)]
pub struct Crowds {
    /// The flows to hold back, with their demands.
    pub heavy: Demands,
    /// The demand of all the others.
    pub light: f64,
    /// One workload among the heavy flows is far smaller than another, and would gain from turns.
    pub are_unequal: bool,
}

impl Crowds {
    /// A flow is heavy if it is so among the flows, and its query is among the queries. So a storm is
    /// found under any number of application names, and a small tenant may run the storm's query.
    pub fn find(demands: &Demands, cpus: f64) -> Self {
        let queries = sum_by(demands, |flow| flow.query);
        let (of_flows, of_queries) =
            (most_of_light(demands.values(), cpus), most_of_light(queries.values(), cpus));
        let (heavy, light): (Demands, Demands) = (demands.iter())
            .partition(|&(flow, &demand)| demand > of_flows && queries[&flow.query] > of_queries);
        let workloads = sum_by(&heavy, |flow| flow.workload);
        let largest = workloads.values().copied().fold(0.0, f64::max);
        let are_unequal = workloads.values().any(|&it| it < FAR_SMALLER * largest);
        Self { heavy, light: light.values().sum(), are_unequal }
    }
}

fn sum_by(demands: &Demands, key: impl Fn(&Flow) -> u64) -> HashMap<u64, f64> {
    let mut sums = HashMap::new();
    demands.iter().for_each(|(flow, demand)| *sums.entry(key(flow)).or_default() += demand);
    sums
}

/// The largest demand that is within an equal share, or too small beside the others to be a crowd.
fn most_of_light<'a>(demands: impl Iterator<Item = &'a f64>, cpus: f64) -> f64 {
    let mut demands: Vec<f64> = demands.copied().collect();
    demands.sort_by(f64::total_cmp);
    // The demand of the group that the average process belongs to.
    let typical = demands.iter().map(|it| it * it).sum::<f64>() / demands.iter().sum::<f64>();
    let mut left = cpus;
    for (served, &demand) in demands.iter().enumerate() {
        let share = left / (demands.len() - served) as f64;
        if demand > share {
            return share.max(CROWD.min(FAR_SMALLER * typical));
        }
        left -= demand;
    }
    f64::INFINITY
}
