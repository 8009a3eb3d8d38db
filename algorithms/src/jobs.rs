//! How a round of work is divided into jobs, and what all jobs of a trial have in common.

use rollgrid_common::{Error, Spaces};
use rollgrid_nn::Kernels;

/// What an algorithm is built for. The coordinator has these too, though it has no environment.
#[derive(Clone)]
pub(crate) struct TrialSetup {
    pub seed: u64,
    pub spaces: Spaces,
    pub kernels: Kernels,
}

/// Jobs that may run at the same time.
pub(crate) struct Jobs<J> {
    pub jobs: Vec<J>,
    /// How many there would have been with unlimited parallelism.
    pub max_parallelism: usize,
    /// This many of them are the learner's, and so need its device. They come last.
    pub learner_jobs: usize,
}

impl<J> Jobs<J> {
    pub fn of_learner(jobs: Vec<J>) -> Self {
        Self { max_parallelism: jobs.len(), learner_jobs: jobs.len(), jobs }
    }

    /// Adds the jobs of a learner to the same round.
    pub fn beside(mut self, learner: Self) -> Self {
        self.jobs.extend(learner.jobs);
        self.max_parallelism += learner.max_parallelism;
        self.learner_jobs += learner.learner_jobs;
        self
    }

    pub fn map<K>(self, wrap: impl FnMut(J) -> K) -> Jobs<K> {
        Jobs {
            jobs: self.jobs.into_iter().map(wrap).collect(),
            max_parallelism: self.max_parallelism,
            learner_jobs: self.learner_jobs,
        }
    }

    /// Divides `count` independent items between at most `parallelism` jobs.
    pub fn split(count: usize, parallelism: usize, job: impl FnMut(std::ops::Range<usize>) -> J) -> Self {
        let parts = parallelism.clamp(1, count);
        Self {
            jobs: (0..parts).map(|index| equal_part(count, parts, index)).map(job).collect(),
            max_parallelism: count,
            learner_jobs: 0,
        }
    }
}

/// The `index`th of `parts` nearly equal pieces of `0..count`.
pub(crate) fn equal_part(count: usize, parts: usize, index: usize) -> std::ops::Range<usize> {
    count * index / parts..count * (index + 1) / parts
}

/// The error for an output of another kind than its job.
pub(crate) fn unexpected_output() -> Error {
    Error::failure("a worker answered with the result of another kind of job")
}
