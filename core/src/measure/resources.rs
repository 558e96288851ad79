//! What statements use up, as a vector.

use super::model::Cost;
use super::usage::Load;
use crate::policy::config::Measure;
use bytemuck::Zeroable;
use std::ops::{Add, AddAssign, Index, IndexMut, Sub};
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

/// Times are in nanoseconds, and the others in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Resource {
    Cpu,
    Wall,
    Wal,
    Read,
}

const RESOURCES: usize = Resource::Read as usize + 1;

impl From<Measure> for Resource {
    fn from(measure: Measure) -> Self {
        match measure {
            Measure::Cpu => Self::Cpu,
            Measure::Wall => Self::Wall,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Use([i64; RESOURCES]);

impl Use {
    #[inline]
    pub fn with(mut self, resource: Resource, amount: i64) -> Self {
        self[resource] = amount;
        self
    }

    pub fn cost(self) -> Cost {
        Cost { cpu: self[Resource::Cpu], wall: self[Resource::Wall] }
    }

    pub fn load_of(self, statements: u64) -> Load {
        let (wal_bytes, read_bytes) = (self[Resource::Wal], self[Resource::Read]);
        Load { statements, cost: self.cost(), wal_bytes, read_bytes }
    }

    pub fn min(self, other: Self) -> Self {
        self.combine(other, i64::min)
    }

    fn combine(self, other: Self, each: impl Fn(i64, i64) -> i64) -> Self {
        Self(std::array::from_fn(|at| each(self.0[at], other.0[at])))
    }
}

impl Index<Resource> for Use {
    type Output = i64;

    #[inline]
    fn index(&self, resource: Resource) -> &i64 {
        &self.0[resource as usize]
    }
}

impl IndexMut<Resource> for Use {
    #[inline]
    fn index_mut(&mut self, resource: Resource) -> &mut i64 {
        &mut self.0[resource as usize]
    }
}

impl Add for Use {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, i64::wrapping_add)
    }
}

impl AddAssign for Use {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Use {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, i64::wrapping_sub)
    }
}

#[derive(Zeroable)]
pub struct SharedUse([AtomicI64; RESOURCES]);

impl SharedUse {
    pub fn load(&self) -> Use {
        Use(self.0.each_ref().map(|amount| amount.load(Relaxed)))
    }

    pub fn store(&self, used: Use) {
        self.0.iter().zip(used.0).for_each(|(cell, amount)| cell.store(amount, Relaxed));
    }

    pub fn add(&self, used: Use) {
        for (cell, amount) in self.0.iter().zip(used.0) {
            cell.fetch_add(amount, Relaxed);
        }
    }
}
