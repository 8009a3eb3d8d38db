//! The `[sweep]` table of a spec: which configurations to try, on which seeds, and how to judge them.

mod check;
mod conditions;
mod domain;
mod plan;
mod settings;
mod space;

pub use check::MAX_TRIALS;
pub use conditions::{Params, SweptKey};
pub use domain::Domain;
pub use settings::{Asha, Goal, Objective, Pbt, Sampler, Scheduler, Seeds, Statistic, Sweep, Task, Tpe, Variant};
pub use space::{Point, Space, lookup};
