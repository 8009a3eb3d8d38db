//! Learning from replay: SAC, DDPG, TD3, D3PG, DQN and Rainbow, for one agent or several.
//!
//! Each algorithm has a file with its defaults and its mathematics: [`sac`], [`ddpg`], [`td3`], [`d3pg`], [`dqn`] and
//! [`rainbow`]. The last five form two families, within which only the defaults differ, so every setting of a family
//! works under each of its ids. [`actor_critic`] and [`q_learning`] present a family as an
//! [`OffPolicyMethod`](method::OffPolicyMethod). The rest is machinery that all share, which [`training`] drives.

mod action_set;
mod actor_critic;
mod agents;
mod collect;
mod critics;
pub(crate) mod d3pg;
mod ddpg;
pub(crate) mod dqn;
mod method;
mod network;
mod pink_noise;
mod planes;
mod priorities;
mod q_learning;
pub(crate) mod rainbow;
mod replay;
mod replay_batch;
pub(crate) mod sac;
#[cfg(test)]
mod sac_tests;
mod sample;
mod settings;
pub(crate) mod td3;
#[cfg(test)]
mod tests;
mod training;
mod transitions;
mod value_head;

pub(crate) use settings::{for_pictures, per_agent};

pub(crate) type Sac = training::OffPolicy<sac::SoftActorCritic>;
/// DDPG, of which TD3 and D3PG are variants.
pub(crate) type Ddpg = training::OffPolicy<ddpg::ActorCritic>;
/// DQN, of which Rainbow is a variant.
pub(crate) type Dqn = training::OffPolicy<dqn::QLearning>;
