//! The evolutionary algorithms CMA-ES, ES and NEAT, which learn by trying whole policies.
//!
//! Each is a [`Search`](search::Search) that proposes candidates and learns from their fitness. [`Evolution`] evaluates
//! the candidates, and keeps the one that does best on the validation episodes.

pub(crate) mod cma;
pub(crate) mod es;
mod fitness;
mod generation;
mod horizon;
mod neat;
mod network;
mod search;
mod stall;

pub use cma::{Cma, CmaOptions};
use generation::Evolution;

pub(crate) type CmaEs = Evolution<cma::CmaEs>;
pub(crate) type Es = Evolution<es::Es>;
pub(crate) type Neat = Evolution<neat::Neat>;
