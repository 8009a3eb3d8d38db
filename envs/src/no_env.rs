//! The environment of work that needs none.

use rollgrid_common::{Error, Result, Spaces};

use crate::environment::Episode;
use crate::snapshot::EnvSnapshot;
use crate::vec_env::{Env, VecEnv};

/// Stands in for the environment in a learner's job, so that a worker with a GPU needs no data and no Python.
pub struct NoEnv(pub Spaces);

impl Env for NoEnv {
    fn spaces(&self) -> Spaces {
        self.0.clone()
    }

    fn start(&self, _: Episode) -> Result<EnvSnapshot> {
        Err(Error::failure("a learner's job has no environment to play"))
    }

    fn restore(&self, _: &[EnvSnapshot]) -> Result<Box<dyn VecEnv>> {
        Err(Error::failure("a learner's job has no environment to play"))
    }
}
