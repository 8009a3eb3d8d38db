//! Trials without their algorithm's type: what the coordinator and the workers drive.

use std::sync::Arc;

use rollgrid_common::spec::{Stop, WARM_START};
use rollgrid_common::{Blob, Control, Error, Metrics, Packet, Result, Spaces};
use rollgrid_envs::Env;
use serde::{Deserialize, Serialize};

use crate::algorithm::Algorithm;
use crate::checkpoint::{Checkpoint, CheckpointHeader, WarmStartFile, read_state};
use crate::info::EpisodeInfos;
use crate::policy::Policy;
use crate::progress::Progress;

/// What one round of jobs was.
pub struct Round {
    /// How many workers could have shared it.
    pub parallelism: usize,
    pub ended_iteration: bool,
}

/// The jobs of a round, ready to be sent to workers.
pub struct EncodedJobs {
    pub jobs: Vec<Packet>,
    /// How many there would have been with unlimited parallelism.
    pub max_parallelism: usize,
    /// Whether they are the learner's, and so need its device and no environment.
    pub is_learning: bool,
}

/// An algorithm with its settings, which makes trials.
pub trait Trainer: Send + Sync {
    fn start(&self, env: &dyn Env, warm_start: Option<&Blob>) -> Result<Box<dyn Trial>>;
    fn resume(&self, checkpoint: &Packet) -> Result<Box<dyn Trial>>;
    fn runner(&self) -> Box<dyn Runner>;
}

/// Runs the jobs of a spread trial.
pub trait Runner: Send {
    fn run(&mut self, job: &Packet, env: &dyn Env, control: &Control) -> Result<Packet>;
}

/// A trial in memory. [`Trial::round`] gives the same state as `ask`, [`Runner::run`] and `tell`.
pub trait Trial: Send {
    /// Gives the next round, as at most `parallelism` jobs where its work can be divided freely.
    fn ask(&self, parallelism: usize) -> Result<EncodedJobs>;
    /// Takes the round's outputs in job order, and says whether they ended an iteration.
    fn tell(&mut self, outputs: &[Packet]) -> Result<bool>;
    /// Asks, runs and tells here, without encoding anything.
    fn round(&mut self, env: &dyn Env, control: &Control) -> Result<Round>;
    fn progress(&self) -> &Progress;
    /// Says why training is over, once it is: the key of the limit reached, or the algorithm's own reason.
    fn stop_reason(&self) -> Option<&str>;
    fn policy(&self) -> Policy;
    /// Plays `count` evaluation episodes while a copy of the trial goes on learning, if its settings ask for that.
    fn learn_online(&self, env: &dyn Env, count: usize, control: &Control) -> Result<Vec<Metrics>>;
    fn checkpoint(&self) -> Result<Packet>;
}

pub(crate) struct TypedTrainer<A> {
    /// The spec's `algorithm.id`, which differs from `A::ID` for a variant.
    pub id: String,
    pub algorithm: Arc<A>,
    pub spaces: Spaces,
    pub stop: Stop,
}

impl<A: Algorithm> TypedTrainer<A> {
    fn trial(&self, header: CheckpointHeader, state: A::State) -> Box<dyn Trial> {
        let algorithm = self.algorithm.clone();
        Box::new(TypedTrial {
            algorithm,
            stop: self.stop.clone(),
            header,
            state,
            infos: EpisodeInfos::default(),
            scratch: None,
        })
    }

    fn check_warm_start(&self, id: &str, spaces: &Spaces) -> Result<()> {
        if id == self.id && spaces.matches(&self.spaces) {
            return Ok(());
        }
        let fault = format!("is a run of `{id}` with {spaces}; this is one of `{}` with {}", self.id, self.spaces);
        Err(Error::setting(WARM_START, fault).help("start from a run that matches in all of these"))
    }
}

impl<A: Algorithm> Trainer for TypedTrainer<A> {
    fn start(&self, env: &dyn Env, warm_start: Option<&Blob>) -> Result<Box<dyn Trial>> {
        let mut state = self.algorithm.start(env)?;
        if let Some(blob) = warm_start {
            let file = WarmStartFile::<A>::read(blob, &|id, spaces| self.check_warm_start(id, spaces))?;
            self.algorithm.apply_warm_start(&mut state, file.networks)?;
        }
        Ok(self.trial(CheckpointHeader::new(self.spaces.clone()), state))
    }

    fn resume(&self, checkpoint: &Packet) -> Result<Box<dyn Trial>> {
        let header = CheckpointHeader::of(checkpoint)?;
        let mut state = read_state::<A>(checkpoint)?;
        self.algorithm.restore(&mut state);
        Ok(self.trial(header, state))
    }

    fn runner(&self) -> Box<dyn Runner> {
        Box::new(TypedRunner { algorithm: self.algorithm.clone(), scratch: self.algorithm.scratch() })
    }
}

/// A job's output, with what the environment said of the training episodes that ended in it.
#[derive(Serialize, Deserialize)]
struct JobResult<O> {
    output: O,
    infos: EpisodeInfos,
}

fn run_job<A: Algorithm>(
    algorithm: &A,
    job: A::Job,
    env: &dyn Env,
    scratch: &mut A::Scratch,
    control: &Control,
) -> Result<JobResult<A::Output>> {
    // What is there already belongs to work that failed, or to no iteration.
    env.take_training_infos();
    let output = algorithm.run(job, env, scratch, control)?;
    Ok(JobResult { output, infos: EpisodeInfos::of(env.take_training_infos()) })
}

struct TypedRunner<A: Algorithm> {
    algorithm: Arc<A>,
    scratch: A::Scratch,
}

impl<A: Algorithm> Runner for TypedRunner<A> {
    fn run(&mut self, job: &Packet, env: &dyn Env, control: &Control) -> Result<Packet> {
        Packet::encode(&run_job(&*self.algorithm, job.decode()?, env, &mut self.scratch, control)?)
    }
}

struct TypedTrial<A: Algorithm> {
    algorithm: Arc<A>,
    stop: Stop,
    header: CheckpointHeader,
    state: A::State,
    /// These are of the iteration that is under way.
    infos: EpisodeInfos,
    /// It is made at the first round, so a coordinator, which runs no jobs, never has any.
    scratch: Option<A::Scratch>,
}

impl<A: Algorithm> TypedTrial<A> {
    /// Says whether the outputs ended an iteration.
    fn apply_outputs(&mut self, results: Vec<JobResult<A::Output>>) -> Result<bool> {
        let mut outputs = Vec::new();
        for JobResult { output, infos } in results {
            outputs.push(output);
            self.infos.append(infos);
        }
        let ended = self.algorithm.tell(&mut self.state, &self.header.progress, outputs)?;
        if let Some(iteration) = &ended {
            self.header.record(iteration, &std::mem::take(&mut self.infos).into_means());
        }
        Ok(ended.is_some())
    }
}

impl<A: Algorithm> Trial for TypedTrial<A> {
    fn ask(&self, parallelism: usize) -> Result<EncodedJobs> {
        let asked = self.algorithm.ask(&self.state, &self.header.progress, parallelism);
        let jobs = asked.jobs.iter().map(Packet::encode).collect::<Result<_>>()?;
        Ok(EncodedJobs { jobs, max_parallelism: asked.max_parallelism, is_learning: asked.is_learning })
    }

    fn tell(&mut self, outputs: &[Packet]) -> Result<bool> {
        self.apply_outputs(outputs.iter().map(Packet::decode).collect::<Result<_>>()?)
    }

    fn round(&mut self, env: &dyn Env, control: &Control) -> Result<Round> {
        let capacity = env.capacity();
        // Where only one episode can be open, each gets a job of its own.
        let job_count = if capacity.is_one_at_a_time { usize::MAX } else { 1 };
        let asked = self.algorithm.ask(&self.state, &self.header.progress, job_count);
        let scratch = self.scratch.get_or_insert_with(|| self.algorithm.scratch());
        let mut outputs = Vec::new();
        for job in asked.jobs {
            outputs.push(run_job(&*self.algorithm, job, env, scratch, control)?);
        }
        let parallelism = if capacity.is_movable { asked.max_parallelism } else { 1 };
        Ok(Round { parallelism, ended_iteration: self.apply_outputs(outputs)? })
    }

    fn progress(&self) -> &Progress {
        &self.header.progress
    }

    fn stop_reason(&self) -> Option<&str> {
        self.header.stop_reason.as_deref().or_else(|| limit_reached(&self.stop, &self.header))
    }

    fn policy(&self) -> Policy {
        self.algorithm.policy(&self.state)
    }

    fn learn_online(&self, env: &dyn Env, count: usize, control: &Control) -> Result<Vec<Metrics>> {
        self.algorithm.learn_online(&self.state, &self.header.progress, env, count, control)
    }

    fn checkpoint(&self) -> Result<Packet> {
        Packet::store(&Checkpoint { header: &self.header, policy: self.policy(), state: &self.state })
    }
}

/// Gives the key of the first limit of `stop` that training has reached.
fn limit_reached(stop: &Stop, header: &CheckpointHeader) -> Option<&'static str> {
    if stop.target_return.is_some_and(|target| header.settled_return().is_some_and(|reached| reached >= target)) {
        Some("target_return")
    } else if stop.steps.is_some_and(|steps| header.progress.steps >= steps) {
        Some("steps")
    } else if stop.iterations.is_some_and(|iterations| header.progress.iterations >= iterations) {
        Some("iterations")
    } else {
        None
    }
}
