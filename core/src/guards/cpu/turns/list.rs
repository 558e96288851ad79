//! Doubly linked lists inside an array, so that they can live in shared memory.

use bytemuck::Zeroable;

/// One more than an index, or zero.
#[derive(Clone, Copy, Zeroable)]
struct Pointer(u32);

impl Pointer {
    const NONE: Self = Self(0);

    fn to(index: usize) -> Self {
        Self(index as u32 + 1)
    }

    fn get(self) -> Option<usize> {
        (self.0 as usize).checked_sub(1)
    }
}

#[derive(Clone, Copy, Zeroable)]
pub(super) struct Link {
    previous: Pointer,
    next: Pointer,
}

pub(super) trait Linked {
    fn link(&mut self) -> &mut Link;
}

#[derive(Clone, Copy, Zeroable)]
pub(super) struct List {
    first: Pointer,
    last: Pointer,
}

impl List {
    pub fn first(self) -> Option<usize> {
        self.first.get()
    }

    pub fn after(items: &mut [impl Linked], index: usize) -> Option<usize> {
        items[index].link().next.get()
    }

    pub fn is_empty(self) -> bool {
        self.first().is_none()
    }

    pub fn push(&mut self, items: &mut [impl Linked], index: usize) {
        *items[index].link() = Link { previous: self.last, next: Pointer::NONE };
        match self.last.get() {
            Some(last) => items[last].link().next = Pointer::to(index),
            None => self.first = Pointer::to(index),
        }
        self.last = Pointer::to(index);
    }

    pub fn remove(&mut self, items: &mut [impl Linked], index: usize) {
        let Link { previous, next } = *items[index].link();
        match previous.get() {
            Some(before) => items[before].link().next = next,
            None => self.first = next,
        }
        match next.get() {
            Some(after) => items[after].link().previous = previous,
            None => self.last = previous,
        }
    }
}
