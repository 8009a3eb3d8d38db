//! Environments, their baselines and optima, and time-series input.
//!
//! An [`Environment`] is written for one copy, with its state as plain data. [`Env`] and [`Copies`] are the same
//! thing as algorithms see it: without its type, many copies at a time, and with its outputs checked.

mod cartpole;
mod copies;
mod environment;
mod home_battery;
mod pendulum;
mod series;
mod table;
mod xor;

pub use copies::{Copies, Env, EnvKind, Saved};
pub use environment::{Controller, Environment, Episode, Reading, Split, Step};

/// The environments that come with rollgrid.
pub fn builtin() -> Vec<EnvKind> {
    vec![
        EnvKind::of::<cartpole::CartPole>(),
        EnvKind::of::<pendulum::Pendulum>(),
        EnvKind::of::<xor::Xor>(),
        EnvKind::of::<home_battery::HomeBattery>(),
    ]
}
