//! Trials without their algorithm's type: what the coordinator and the workers drive.

use std::sync::Arc;

use rollgrid_common::spec::{Files, Stop, WARM_START};
use rollgrid_common::{Control, Error, Metrics, Packet, Result, Spaces};
use rollgrid_envs::{Env, NoEnv};
use serde::{Deserialize, Serialize};

use crate::algorithm::Algorithm;
use crate::checkpoint::{Checkpoint, CheckpointHeader, WarmStartFile, read_imitation, read_state};
use crate::imitation;
use crate::info::EpisodeInfos;
use crate::jobs::{Jobs, unexpected_output};
use crate::policy::Policy;
use crate::progress::Progress;

/// What one round of jobs was.
pub struct Round {
    /// How many workers could have shared it.
    pub parallelism: usize,
    /// Whether the trial is now between iterations or rounds of imitation, so that a checkpoint may follow.
    pub ended_iteration: bool,
}

/// The jobs of a round, ready to be sent to workers.
pub struct EncodedJobs {
    pub jobs: Vec<Packet>,
    /// How many there would have been with unlimited parallelism.
    pub max_parallelism: usize,
    /// This many of them are the learner's, and so need its device and no environment. They come last.
    pub learner_jobs: usize,
}

/// An algorithm with its settings, which makes trials.
pub trait Trainer: Send + Sync {
    /// `files` has any warm start and any demonstrations.
    fn start(&self, env: &dyn Env, files: &Files) -> Result<Box<dyn Trial>>;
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
    fn ask(&mut self, parallelism: usize) -> Result<EncodedJobs>;
    /// Takes the round's outputs in job order, and says whether the trial is now between iterations.
    fn tell(&mut self, outputs: &[Packet]) -> Result<bool>;
    /// Asks, runs and tells here, without encoding anything.
    fn round(&mut self, env: &dyn Env, control: &Control) -> Result<Round>;
    fn progress(&self) -> &Progress;
    /// Says why training is over, once it is: the key of the limit reached, or the algorithm's own reason.
    fn stop_reason(&self) -> Option<&str>;
    fn policy(&self) -> Policy;
    /// Plays `count` evaluation episodes while a copy of the trial goes on learning, if its settings ask for that.
    fn learn_online(&self, env: &dyn Env, count: usize, control: &Control) -> Result<Vec<Metrics>>;
    /// Says whether a trial that is between iterations can give its checkpoint. If not, its next round fetches the
    /// state that is on a device, and this must be asked again.
    fn get_ready_for_checkpoint(&mut self) -> bool;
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
    fn trial(&self, header: CheckpointHeader, state: A::State, imitation: Option<imitation::State>) -> Box<dyn Trial> {
        let algorithm = self.algorithm.clone();
        Box::new(TypedTrial {
            algorithm,
            stop: self.stop.clone(),
            header,
            state,
            imitation,
            infos: EpisodeInfos::default(),
            is_fetching: false,
            scratch: None,
            learner_scratch: None,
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
    fn start(&self, env: &dyn Env, files: &Files) -> Result<Box<dyn Trial>> {
        let mut state = self.algorithm.start(env)?;
        if let Some(blob) = files.blobs().get(WARM_START) {
            let file = WarmStartFile::<A>::read(blob, &|id, spaces| self.check_warm_start(id, spaces))?;
            self.algorithm.apply_warm_start(&mut state, file.networks)?;
        }
        let imitation = self.algorithm.imitation().zip(self.algorithm.student(&mut state));
        let imitation = imitation.map(|(imitation, student)| imitation.start(env, files, student)).transpose()?;
        let mut header = CheckpointHeader::new(self.spaces.clone());
        header.is_imitating = imitation.is_some();
        Ok(self.trial(header, state, imitation))
    }

    fn resume(&self, checkpoint: &Packet) -> Result<Box<dyn Trial>> {
        let header = CheckpointHeader::of(checkpoint)?;
        let mut state = read_state::<A>(checkpoint)?;
        self.algorithm.restore(&mut state);
        let imitation = if header.is_imitating { read_imitation(checkpoint)? } else { None };
        Ok(self.trial(header, state, imitation))
    }

    fn runner(&self) -> Box<dyn Runner> {
        Box::new(TypedRunner { algorithm: self.algorithm.clone(), scratch: self.algorithm.scratch() })
    }
}

/// A job of the algorithm itself, or of the imitation that comes first.
#[derive(Serialize, Deserialize)]
enum TrialJob<J> {
    Own(J),
    Imitation(Box<imitation::Job>),
}

/// The output of the [`TrialJob`] of the same name.
#[derive(Serialize, Deserialize)]
enum JobResult<O> {
    /// `infos` has what the environment said of the training episodes that ended in the job.
    Own {
        output: O,
        infos: EpisodeInfos,
    },
    Imitation(imitation::Output),
}

fn run_job<A: Algorithm>(
    algorithm: &A,
    job: TrialJob<A::Job>,
    env: &dyn Env,
    scratch: &mut A::Scratch,
    control: &Control,
) -> Result<JobResult<A::Output>> {
    match job {
        TrialJob::Own(job) => {
            // What is there already belongs to work that failed, or to no iteration.
            env.take_training_infos();
            let output = algorithm.run(job, env, scratch, control)?;
            Ok(JobResult::Own { output, infos: EpisodeInfos::of(env.take_training_infos()) })
        }
        TrialJob::Imitation(job) => {
            let imitation = algorithm.imitation().ok_or_else(|| Error::failure("this trial imitates nothing"))?;
            imitation.run(*job, env, control).map(JobResult::Imitation)
        }
    }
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
    /// This is present until the last round of imitation has ended.
    imitation: Option<imitation::State>,
    /// These are of the iteration that is under way.
    infos: EpisodeInfos,
    /// This is set while the rounds only fetch state from a device.
    is_fetching: bool,
    /// It is made at the first round, so a coordinator, which runs no jobs, never has any.
    scratch: Option<A::Scratch>,
    /// The learner's jobs have their own, so that they can run beside the others.
    learner_scratch: Option<A::Scratch>,
}

impl<A: Algorithm> TypedTrial<A> {
    fn next_jobs(&mut self, parallelism: usize) -> Jobs<TrialJob<A::Job>> {
        match self.algorithm.imitation().zip(self.imitation.as_ref()) {
            Some((imitation, state)) => {
                imitation.ask(state, || self.policy(), parallelism).map(|job| TrialJob::Imitation(Box::new(job)))
            }
            None => {
                self.algorithm.prepare(&mut self.state, &self.header.progress);
                self.algorithm.ask(&self.state, &self.header.progress, parallelism).map(TrialJob::Own)
            }
        }
    }

    /// Runs a round's jobs here. Those of the learner get a thread of their own, if others run too and a slot is idle.
    fn run_jobs(
        &mut self,
        asked: Jobs<TrialJob<A::Job>>,
        env: &dyn Env,
        control: &Control,
    ) -> Result<Vec<JobResult<A::Output>>> {
        let algorithm = &*self.algorithm;
        let run_all = |jobs: Vec<_>, env: &dyn Env, scratch: &mut Option<A::Scratch>| -> Result<Vec<_>> {
            let run = |job| run_job(algorithm, job, env, scratch.get_or_insert_with(|| algorithm.scratch()), control);
            jobs.into_iter().map(run).collect()
        };
        let mut jobs = asked.jobs;
        let learner_jobs = jobs.split_off(jobs.len() - asked.learner_jobs);
        let idle_slots = control.borrow_slots(usize::from(!jobs.is_empty() && !learner_jobs.is_empty()));
        let play = || run_all(jobs, env, &mut self.scratch);
        let learn = || run_all(learner_jobs, &NoEnv(self.header.spaces.clone()), &mut self.learner_scratch);
        let [played, learned] = if idle_slots.is_empty() {
            [play()?, learn()?]
        } else {
            std::thread::scope(|scope| {
                let learning = scope.spawn(|| Error::catch_panic(learn));
                let played = play();
                let learned = learning.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                Ok::<_, Error>([played?, learned?])
            })?
        };
        Ok(played.into_iter().chain(learned).collect())
    }

    /// Says whether the trial is now between iterations or rounds of imitation.
    fn apply_outputs(&mut self, results: Vec<JobResult<A::Output>>) -> Result<bool> {
        let mut outputs = Vec::new();
        let mut imitation_outputs = Vec::new();
        for result in results {
            match result {
                JobResult::Own { output, infos } => {
                    outputs.push(output);
                    self.infos.append(infos);
                }
                JobResult::Imitation(output) => imitation_outputs.push(output),
            }
        }
        if self.imitation.is_some() {
            return self.apply_imitation_outputs(imitation_outputs);
        }
        let ended = self.algorithm.tell(&mut self.state, &self.header.progress, outputs)?;
        if let Some(iteration) = &ended {
            self.header.record(iteration, &std::mem::take(&mut self.infos).into_means());
        }
        Ok(ended.is_some() || std::mem::take(&mut self.is_fetching))
    }

    fn apply_imitation_outputs(&mut self, outputs: Vec<imitation::Output>) -> Result<bool> {
        let imitation = self.algorithm.imitation().ok_or_else(unexpected_output)?;
        let state = self.imitation.as_mut().ok_or_else(unexpected_output)?;
        let student = self.algorithm.student(&mut self.state).ok_or_else(unexpected_output)?;
        let Some(end) = imitation.tell(state, student, outputs)? else { return Ok(false) };
        self.header.imitation_loss = Some(end.mean_loss);
        if end.is_last {
            self.header.is_imitating = false;
            self.imitation = None;
        }
        Ok(true)
    }
}

impl<A: Algorithm> Trial for TypedTrial<A> {
    fn ask(&mut self, parallelism: usize) -> Result<EncodedJobs> {
        let asked = self.next_jobs(parallelism);
        let jobs = asked.jobs.iter().map(Packet::encode).collect::<Result<_>>()?;
        Ok(EncodedJobs { jobs, max_parallelism: asked.max_parallelism, learner_jobs: asked.learner_jobs })
    }

    fn tell(&mut self, outputs: &[Packet]) -> Result<bool> {
        self.apply_outputs(outputs.iter().map(Packet::decode).collect::<Result<_>>()?)
    }

    fn round(&mut self, env: &dyn Env, control: &Control) -> Result<Round> {
        let capacity = env.capacity();
        // Where only one episode can be open, each gets a job of its own.
        let job_count = if capacity.is_one_at_a_time { usize::MAX } else { 1 };
        let asked = self.next_jobs(job_count);
        let parallelism = if capacity.is_movable { asked.max_parallelism } else { 1 };
        let outputs = self.run_jobs(asked, env, control)?;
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

    fn get_ready_for_checkpoint(&mut self) -> bool {
        self.is_fetching = self.algorithm.is_on_device(&self.state);
        self.algorithm.fetch_from_device(&mut self.state);
        !self.is_fetching
    }

    fn checkpoint(&self) -> Result<Packet> {
        if self.algorithm.is_on_device(&self.state) {
            return Err(Error::failure("a checkpoint was asked for before the learner had come back from its device"));
        }
        let Self { header, state, imitation, .. } = self;
        Packet::store(&Checkpoint { header, policy: self.policy(), state, imitation: imitation.as_ref() })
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
