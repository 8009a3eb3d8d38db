//! Counts the slots of one process, so that running work can borrow those that are idle.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The slots that one or more workers of a process have between them. Its clones count the same slots.
#[derive(Clone, Debug, Default)]
pub struct Slots(Arc<Mutex<Counts>>);

#[derive(Debug, Default)]
struct Counts {
    total: usize,
    /// These run a task of their own.
    busy: usize,
    /// These help another slot's task.
    lent: usize,
}

/// A slot that runs a task, until this is dropped.
#[derive(Debug)]
pub struct BusySlot(Slots);

/// An idle slot that helps a task, until this is dropped.
pub struct BorrowedSlot(Slots);

impl Slots {
    pub fn new(total: usize) -> Self {
        Self(Arc::new(Mutex::new(Counts { total, ..Counts::default() })))
    }

    /// Counts one more task as running. It need not wait, since a borrower soon sees that its slot is wanted back.
    pub fn occupy(&self) -> BusySlot {
        self.counts().busy += 1;
        BusySlot(self.clone())
    }

    /// Borrows up to `most` idle slots, and no more than one running task's share of them.
    pub(crate) fn borrow(&self, most: usize) -> Vec<BorrowedSlot> {
        let mut counts = self.counts();
        let idle = counts.total.saturating_sub(counts.busy);
        let share = idle.div_ceil(counts.busy.max(1));
        let count = share.min(idle.saturating_sub(counts.lent)).min(most);
        counts.lent += count;
        (0..count).map(|_| BorrowedSlot(self.clone())).collect()
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl BorrowedSlot {
    /// Says whether more slots are in use than there are.
    pub fn is_wanted_back(&self) -> bool {
        let counts = self.0.counts();
        counts.busy + counts.lent > counts.total
    }
}

impl Drop for BusySlot {
    fn drop(&mut self) {
        self.0.counts().busy -= 1;
    }
}

impl Drop for BorrowedSlot {
    fn drop(&mut self) {
        self.0.counts().lent -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn running_tasks_share_the_idle_slots_and_give_them_back_to_a_new_one() {
        let slots = Slots::new(5);
        let _running = [slots.occupy(), slots.occupy()];
        let first = slots.borrow(usize::MAX);
        let second = slots.borrow(usize::MAX);
        assert_eq!([first.len(), second.len()], [2, 1]);
        assert!(!first[0].is_wanted_back());

        let newcomer = slots.occupy();
        assert!(first[0].is_wanted_back());
        drop(second);
        assert!(!first[0].is_wanted_back());
        assert!(slots.borrow(1).is_empty());
        drop(newcomer);
        assert_eq!(slots.borrow(usize::MAX).len(), 1);
    }
}
