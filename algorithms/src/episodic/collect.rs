//! The job that plays some of an iteration's episodes from start to end.

use std::ops::Range;

use rollgrid_common::{Control, Error, Purpose, Result, Shared, Stream};
use rollgrid_envs::{Env, Episode, Step, VecEnv};
use rollgrid_nn::{Inference, Samples};
use serde::{Deserialize, Serialize};

use super::method::{EpisodicMethod, StepContext};
use crate::jobs::TrialSetup;
use crate::limits::{MAX_NUMBERS, check_size};
use crate::progress::Progress;

/// The input of a job that plays episodes.
#[derive(Serialize, Deserialize)]
pub(crate) struct EpisodesJob {
    pub(super) weights: Shared<Vec<f32>>,
    pub(super) progress: Progress,
    /// An episode's index within the iteration keys its random streams, whichever job it falls in.
    pub(super) episodes: Range<usize>,
}

/// The record of one whole episode.
#[derive(Serialize, Deserialize)]
pub(crate) struct Trajectory {
    /// There is one row for each step.
    pub(super) rows: Vec<f32>,
    pub(super) episode_return: f64,
}

/// Fails if an episode that has ended did so only because nothing else would end it, since its return means nothing.
pub(crate) fn check_whole_episode(envs: &dyn VecEnv, env_index: usize) -> Result<()> {
    if envs.is_runaway(env_index) {
        return Err(Error::failure("an episode ran until the default of `env.max_steps` cut it")
            .help("this algorithm plays whole episodes: set `env.max_steps` to the length that they should have"));
    }
    Ok(())
}

/// Runs one job.
pub(super) struct Collector<'a, M> {
    pub method: &'a M,
    pub setup: &'a TrialSetup,
    pub job: &'a EpisodesJob,
}

impl<M: EpisodicMethod> Collector<'_, M> {
    /// Plays the job's episodes, a batch at a time. `actor` must run the method's head program.
    pub fn collect(&self, env: &dyn Env, actor: &mut Inference, control: &Control) -> Result<Vec<Trajectory>> {
        actor.set_weights(0, &self.job.weights);
        let mut trajectories = Vec::new();
        for first in self.job.episodes.clone().step_by(env.capacity().batch) {
            let end = self.job.episodes.end.min(first + env.capacity().batch);
            trajectories.extend(self.play(first as u64..end as u64, env, actor, control)?);
        }
        Ok(trajectories)
    }

    /// Starts an environment for each of `episodes`, with the design that the weights stand for.
    fn start_envs(&self, episodes: Range<u64>, env: &dyn Env) -> Result<Box<dyn VecEnv>> {
        let start = |index| env.start(Episode::training(self.setup.seed, index, self.job.progress.iterations));
        let snapshots = episodes.map(start).collect::<Result<Vec<_>>>()?;
        let mut envs = env.restore(&snapshots)?;
        envs.redesign(&self.method.design(&self.job.weights))?;
        Ok(envs)
    }

    /// Plays `episodes` side by side, until the last of them has ended.
    fn play(
        &self,
        episodes: Range<u64>,
        env: &dyn Env,
        actor: &mut Inference,
        control: &Control,
    ) -> Result<Vec<Trajectory>> {
        let Self { method, setup, job } = *self;
        let mut envs = self.start_envs(episodes.clone(), env)?;
        let mut streams: Vec<_> =
            episodes.map(|index| Stream::new(setup.seed, Purpose::Action, job.progress.iterations, index)).collect();
        let env_count = streams.len();
        let observation_width = setup.spaces.observation;
        let action_width = setup.spaces.action.width();
        let exploration = method.exploration(job.progress.steps);

        let mut observations = vec![0.0; env_count * observation_width];
        let mut actions = vec![0.0; env_count * action_width];
        let mut results = vec![Step::default(); env_count];
        let mut rows = vec![Vec::new(); env_count];
        let mut unfinished: Vec<usize> = (0..env_count).collect();
        let mut row_start = 0;
        while !unfinished.is_empty() {
            control.pulse()?;
            let row_end = row_start + method.row_width();
            let numbers = (row_end * method.episodes_per_iteration()) as u64;
            check_size("algorithm.episodes", "numbers in an iteration", numbers, MAX_NUMBERS)?;

            envs.observe(0..env_count, &mut observations)?;
            let heads = actor.forward(Samples::new(&observations, observation_width));
            let head_width = heads.len() / env_count;
            for &env_index in &unfinished {
                let context = StepContext {
                    observation: &observations[env_index * observation_width..][..observation_width],
                    head: &heads[env_index * head_width..][..head_width],
                    envs: &*envs,
                    env_index,
                    stream: &mut streams[env_index],
                    exploration,
                };
                let action = &mut actions[env_index * action_width..][..action_width];
                rows[env_index].resize(row_end, 0.0);
                method.act(context, action, &mut rows[env_index][row_start..]);
                setup.spaces.action.scale(action);
            }

            envs.step(&actions, &mut results)?;
            for &env_index in &unfinished {
                method.record_outcome(&*envs, env_index, results[env_index].reward, &mut rows[env_index][row_start..]);
                if results[env_index].is_last() {
                    check_whole_episode(&*envs, env_index)?;
                }
            }
            unfinished.retain(|&env_index| !results[env_index].is_last());
            row_start = row_end;
        }
        let finish = |(env_index, rows)| Trajectory { rows, episode_return: envs.episode_return(env_index) };
        Ok(rows.into_iter().enumerate().map(finish).collect())
    }
}
