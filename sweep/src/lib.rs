//! Decides which trials a sweep has, and says what their results show.
//!
//! A *configuration* is one choice of settings, and has a trial for each seed on each task. A sampler chooses configurations, and a
//! scheduler (ASHA or population-based training) decides after each *stage* of training which of them go on.
//!
//! Nothing here has I/O or a clock. Every decision reads only the results of trials with known numbers, and waits for
//! them, so none depends on the order in which results arrive.

mod asha;
mod objectives;
mod pbt;
mod performance;
mod planner;
mod sampler;
mod scale;
pub mod statistics;
mod tpe;
mod trials;
mod view;

pub use objectives::pareto_front;
pub use planner::Planner;
pub use scale::{Scale, Score, ScoreRange};
pub use trials::{Member, Standing, Step, Trials};
