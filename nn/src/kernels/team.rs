//! Shares the phases of a gradient step between the calling thread and helpers, which run on slots that are idle.
//!
//! Work is divided only between sums, never within one, so the number of helpers changes no result.
//!
//! A phase may take only some microseconds, which is less than a pool such as rayon's takes to wake a thread. So helpers
//! spin between phases. Each always takes the same part, which keeps its numbers in its own core's cache.

use std::cell::Cell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8};
use std::time::{Duration, Instant};

use rollgrid_common::BorrowedSlot;

use crate::matrix::LANES;

/// A waiting thread offers its core to others after this many spins, which is some tens of microseconds.
const SPINS: u32 = 1024;
/// A helper asks this often whether its slot is wanted back.
const CHECK_INTERVAL: Duration = Duration::from_micros(500);
/// A helper that gets its core back only after this long has given way to another busy thread.
const PREEMPTION: Duration = Duration::from_micros(300);
/// It leaves once it has lost this much time in that way, and a fifth of all its time. Its core is then not really idle.
const MIN_LOST_TIME: Duration = Duration::from_millis(2);

thread_local! {
    /// These are the desks of the helpers that [`with_helpers`] has given this thread.
    static DESKS: Cell<*const [Desk]> = const { Cell::new(&[]) };
}

/// One of the parts into which some work is divided.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    pub index: usize,
    pub count: usize,
}

impl Part {
    /// Gives its share of `0..length`, which is cut only between lines.
    pub fn of(self, length: usize) -> Range<usize> {
        let boundary = |index: usize| length.min(length.div_ceil(LANES) * index / self.count * LANES);
        boundary(self.index)..boundary(self.index + 1)
    }
}

/// Work that is being shared. It lies on the stack of [`share`].
struct Job<'a> {
    work: &'a (dyn Fn(Part) + Sync),
    part_count: usize,
}

/// These are the values of [`Desk::state`].
const EMPTY: u8 = 0;
const OFFERED: u8 = 1;
const TAKEN: u8 = 2;

/// The place where one helper is given its parts. No two share a cache line.
#[derive(Default)]
#[repr(align(128))]
struct Desk {
    state: AtomicU8,
    /// This points to a [`Job`] while the desk is not empty.
    job: AtomicPtr<()>,
    part_index: AtomicU8,
    is_staffed: AtomicBool,
    is_closed: AtomicBool,
    has_panicked: AtomicBool,
}

/// Runs `body`, with a helper on each of `slots`.
pub(crate) fn with_helpers<R>(slots: Vec<BorrowedSlot>, body: impl FnOnce() -> R) -> R {
    /// Dropping this sends the helpers away, also when `body` panics.
    struct Team<'a>(&'a [Desk]);

    impl Drop for Team<'_> {
        fn drop(&mut self) {
            DESKS.set(&[]);
            self.0.iter().for_each(|desk| desk.is_closed.store(true, Relaxed));
        }
    }

    if slots.is_empty() {
        return body();
    }
    let desks: Vec<Desk> = slots.iter().take(u8::MAX.into()).map(|_| Desk::default()).collect();
    std::thread::scope(|scope| {
        let _team = Team(&desks);
        for (desk, slot) in desks.iter().zip(slots) {
            // If a thread cannot be started, its desk stays unstaffed and the others do its share.
            std::thread::Builder::new().name("helper".to_owned()).spawn_scoped(scope, move || desk.serve(&slot)).ok();
        }
        DESKS.set(&desks[..]);
        body()
    })
}

/// Counts this thread and the helpers that it has at the moment.
pub(crate) fn team_size() -> usize {
    // SAFETY: `with_helpers` removes the pointer from `DESKS` before it drops the desks.
    1 + unsafe { &*DESKS.get() }.iter().filter(|desk| desk.is_staffed.load(Relaxed)).count()
}

/// Calls `work` on each of `items` with its index, and shares them with any helpers.
pub(crate) fn share_items<T: Send>(items: &mut [T], work: impl Fn(usize, &mut T) + Sync) {
    let length = items.len();
    let items = Destination::new(items);
    share(&|part| {
        for index in (part.index..length).step_by(part.count) {
            // SAFETY: the item exists, and no other part has its index.
            work(index, unsafe { &mut *items.at(index) });
        }
    });
}

/// Calls `work` once for each part of some division, and returns when all are done.
pub(super) fn share(work: &(dyn Fn(Part) + Sync)) {
    if DESKS.get().is_empty() {
        return work(Part { index: 0, count: 1 });
    }
    // The desks are taken away meanwhile, so that nothing within `work` uses them too.
    // SAFETY: `with_helpers` removes the pointer from `DESKS` before it drops the desks.
    let desks = unsafe { &*DESKS.replace(&[]) };
    let staffed = || desks.iter().filter(|desk| desk.is_staffed.load(Relaxed));
    let job = Job { work, part_count: 1 + staffed().count() };
    let mut next_part = 1;
    for desk in staffed().take(job.part_count - 1) {
        desk.job.store(ptr::from_ref(&job).cast_mut().cast(), Relaxed);
        desk.part_index.store(next_part as u8, Relaxed);
        desk.state.store(OFFERED, Release);
        next_part += 1;
    }
    // This thread does the first part, and those of helpers that have left since they were counted.
    let mut has_panicked = !job.run(0);
    for index in next_part..job.part_count {
        has_panicked |= !job.run(index);
    }
    for desk in desks {
        desk.work_if_offered();
        let mut spins = 0u32;
        while desk.state.load(Acquire) != EMPTY {
            spins += 1;
            if spins.is_multiple_of(SPINS) { std::thread::yield_now() } else { std::hint::spin_loop() }
        }
        has_panicked |= desk.has_panicked.load(Relaxed);
    }
    DESKS.set(desks);
    assert!(!has_panicked, "a part of some shared work has panicked");
}

impl Job<'_> {
    /// Says whether the part was done. A panic is held back, since other threads may still be using the job.
    fn run(&self, index: usize) -> bool {
        catch_unwind(AssertUnwindSafe(|| (self.work)(Part { index, count: self.part_count }))).is_ok()
    }
}

impl Desk {
    /// Does the parts that are offered here, until the desk is closed or the core is wanted for something else.
    fn serve(&self, slot: &BorrowedSlot) {
        let arrived = Instant::now();
        let mut last_check = arrived;
        let mut lost_time = Duration::ZERO;
        self.is_staffed.store(true, Relaxed);
        while !self.is_closed.load(Relaxed) {
            let has_worked = (0..SPINS).any(|_| {
                std::hint::spin_loop();
                self.work_if_offered()
            });
            let now = Instant::now();
            if has_worked && now - last_check < CHECK_INTERVAL {
                continue;
            }
            std::thread::yield_now();
            last_check = Instant::now();
            if last_check - now > PREEMPTION {
                lost_time += last_check - now;
            }
            if slot.is_wanted_back() || lost_time > MIN_LOST_TIME.max((now - arrived) / 5) {
                break;
            }
        }
        self.is_staffed.store(false, Relaxed);
    }

    /// Does the part that lies here, if there is one and no other thread takes it first. Says whether it did.
    fn work_if_offered(&self) -> bool {
        if self.state.load(Relaxed) != OFFERED || self.state.compare_exchange(OFFERED, TAKEN, Acquire, Relaxed).is_err()
        {
            return false;
        }
        // SAFETY: `share` keeps its job alive until this desk is empty again.
        let job = unsafe { &*self.job.load(Relaxed).cast::<Job<'_>>() };
        self.has_panicked.store(!job.run(self.part_index.load(Relaxed).into()), Relaxed);
        self.state.store(EMPTY, Release);
        true
    }
}

/// A pointer to values of which each part of some shared work writes others.
pub(super) struct Destination<T>(*mut T);

// SAFETY: the pointer is used only in unsafe code, which must keep the parts apart.
unsafe impl<T: Send> Sync for Destination<T> {}

impl<T> Destination<T> {
    pub fn new(values: &mut [T]) -> Self {
        Self(values.as_mut_ptr())
    }

    pub fn at(&self, index: usize) -> *mut T {
        self.0.wrapping_add(index)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Mutex;

    use rollgrid_common::{Control, Slots};

    use super::*;

    #[test]
    fn helpers_take_parts_and_the_parts_cover_the_work_once() {
        let control = Control::among(Slots::new(3));
        let threads = Mutex::new(HashSet::new());
        while threads.lock().unwrap().len() < 2 {
            with_helpers(control.borrow_slots(3), || {
                for length in 1..200 {
                    let covered = Mutex::new(Vec::new());
                    share(&|part| {
                        threads.lock().unwrap().insert(std::thread::current().id());
                        covered.lock().unwrap().extend(part.of(length));
                    });
                    let mut covered = covered.into_inner().unwrap();
                    covered.sort_unstable();
                    assert_eq!(covered, Vec::from_iter(0..length));
                }
            });
        }
    }

    #[test]
    fn a_panic_in_any_part_reaches_the_caller_and_frees_the_slots() {
        let control = Control::among(Slots::new(2));
        let panic_in_last_part = || share(&|part| assert!(part.index + 1 < part.count));
        assert!(catch_unwind(|| with_helpers(control.borrow_slots(2), panic_in_last_part)).is_err());
        assert_eq!(control.borrow_slots(2).len(), 2);
    }
}
