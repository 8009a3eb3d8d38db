//! Learning from fresh rollouts of the present policy, which is what PPO does.
//!
//! Start with [`ppo`], which has the settings and the mathematics. [`training`] divides an iteration into jobs.

mod agents;
mod collect;
mod factors;
mod networks;
mod ppo;
mod sample;
#[cfg(test)]
mod tests;
mod training;

pub(crate) use ppo::{ippo_defaults, mappo_defaults, tailorings};
pub(crate) use training::Ppo;
