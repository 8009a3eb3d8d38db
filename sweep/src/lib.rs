//! Decides which trials a sweep has, and says what their results show.
//!
//! Nothing here has I/O or a clock. Every decision reads only the results of trials with known numbers, and waits for
//! them, so none depends on the order in which results arrive.

mod asha;
mod pbt;
mod planner;
mod sampler;
pub mod statistics;
mod tpe;
mod trials;

pub use planner::Planner;
pub use trials::{Member, Standing, Step, Trials};
