//! Environments, with their baselines and optima.
//!
//! An [`Environment`] is written for one episode at a time, with its state as plain data. [`Env`] and [`VecEnv`] are the same
//! thing as algorithms see it: without its type, many at a time, and with its outputs checked.

mod campus;
mod cartpole;
mod checks;
mod dual;
mod environment;
mod format1;
mod history;
mod home_battery;
mod kind;
mod native;
mod no_env;
mod offgrid;
mod pendulum;
mod snapshot;
mod spring;
mod storage;
mod synthetic;
mod vec_env;
mod xor;

pub use checks::{check_action, check_spaces, not_finite};
pub use environment::{Aggregation, Controller, Environment, Episode, Reading, Split, Step};
pub use kind::EnvKind;
pub use no_env::NoEnv;
pub use snapshot::EnvSnapshot;
pub use vec_env::{CUT_BY_MAX_STEPS, Capacity, Decide, Env, Frame, OPTIMUM, Survey, VecEnv};

/// The environments that come with rollgrid.
pub fn builtin() -> Vec<EnvKind> {
    vec![
        EnvKind::since_format_1::<cartpole::CartPole>(format1::cartpole),
        EnvKind::since_format_1::<pendulum::Pendulum>(format1::pendulum),
        EnvKind::since_format_1::<xor::Xor>(format1::xor),
        EnvKind::since_format_1::<home_battery::HomeBattery>(format1::home_battery),
        EnvKind::since_format_1::<storage::Storage>(format1::storage),
        EnvKind::since_format_1::<spring::Spring>(format1::spring),
        EnvKind::since_format_1::<offgrid::Offgrid>(format1::offgrid),
        EnvKind::since_format_1::<campus::Campus>(format1::campus),
    ]
}
