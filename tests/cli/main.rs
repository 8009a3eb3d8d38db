//! The binary as its users meet it. These are one test program, so that they are linked once.

mod bad_input;
mod cluster;
mod data;
mod defaults;
mod definitions;
mod faults;
mod golden;
mod history;
mod home_battery;
mod imitation;
mod layouts;
mod learning;
mod papers;
mod same_bits;
mod settings;
mod support;
mod sweeps;
mod tariffs;
#[cfg(feature = "torch")]
mod torch;
mod toy_envs;
