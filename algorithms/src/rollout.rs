//! Environments that train without a break: each starts its next episode as soon as one ends.

use std::ops::Range;

use rollgrid_common::{Metrics, Purpose, Result, Stream};
use rollgrid_envs::{Env, EnvSnapshot, Episode, Split, Step, VecEnv};
use serde::{Deserialize, Serialize};

/// [`observe_random_play`] steps this many environments, for this many steps each.
const CALIBRATION_ENVS: usize = 32;
const CALIBRATION_STEPS: usize = 200;

/// One environment between rollouts, as a checkpoint stores it and a job carries it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct EnvState {
    /// Its index among all of the trial's environments keys its random streams, whichever job it falls in.
    global_index: u64,
    /// This counts the episodes that it has finished.
    episode: u64,
    /// If this is set, it plays the evaluation episodes in order, in place of training episodes.
    is_evaluating: bool,
    snapshot: EnvSnapshot,
}

impl EnvState {
    /// Starts `count` environments on their first training episodes.
    pub fn start_training(env: &dyn Env, seed: u64, count: usize) -> Result<Vec<Self>> {
        let start = |global_index| {
            let snapshot = env.start(Episode::training(seed, global_index, 0))?;
            Ok(Self { global_index, episode: 0, is_evaluating: false, snapshot })
        };
        (0..count as u64).map(start).collect()
    }

    /// Starts one environment on the first evaluation episode.
    pub fn start_evaluation(env: &dyn Env) -> Result<Self> {
        let snapshot = env.start(Episode::held_out(Split::Evaluation, 0))?;
        Ok(Self { global_index: 0, episode: 0, is_evaluating: true, snapshot })
    }
}

/// The environments that one job steps during a rollout.
pub(crate) struct RolloutEnvs {
    seed: u64,
    /// Their snapshots are out of date until the rollout is finished.
    states: Vec<EnvState>,
    envs: Box<dyn VecEnv>,
    latest_steps: Vec<Step>,
    ended_episodes: Vec<EndedEpisode>,
    evaluation_metrics: Vec<Metrics>,
}

/// An episode that ended during the rollout.
struct EndedEpisode {
    env_index: usize,
    episode_return: f64,
}

/// What a rollout leaves behind, apart from its samples.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct RolloutEnd {
    pub envs: Vec<EnvState>,
    /// The returns of the episodes that ended are ordered by environment, whatever the division into jobs.
    pub returns: Vec<f64>,
    /// Each evaluation episode that ended has its metrics here.
    pub evaluation_metrics: Vec<Metrics>,
}

impl RolloutEnd {
    /// Adds the results of the job that had the next environments.
    pub fn append(&mut self, next: Self) {
        self.envs.extend(next.envs);
        self.returns.extend(next.returns);
        self.evaluation_metrics.extend(next.evaluation_metrics);
    }
}

impl RolloutEnvs {
    pub fn restore(env: &dyn Env, seed: u64, states: Vec<EnvState>) -> Result<Self> {
        let snapshots: Vec<_> = states.iter().map(|state| state.snapshot.clone()).collect();
        Ok(Self {
            seed,
            envs: env.restore(&snapshots)?,
            latest_steps: vec![Step::default(); states.len()],
            ended_episodes: Vec::new(),
            evaluation_metrics: Vec::new(),
            states,
        })
    }

    pub fn len(&self) -> usize {
        self.states.len()
    }

    /// Gives each environment the random stream that its actions are drawn from in this iteration.
    pub fn action_streams(&self, iteration: u64) -> Vec<Stream> {
        self.states.iter().map(|state| Stream::new(self.seed, Purpose::Action, iteration, state.global_index)).collect()
    }

    pub fn observe(&self, env_indices: Range<usize>, observations: &mut [f32]) -> Result<()> {
        self.envs.observe(env_indices, observations)
    }

    /// Says whether the latest step ended an environment's episode, so that it is now at the start of the next.
    pub fn has_just_reset(&self, env_index: usize) -> bool {
        self.latest_steps[env_index].is_last()
    }

    pub fn agent_rewards(&self, env_index: usize, rewards: &mut [f64]) -> Result<()> {
        self.envs.agent_rewards(env_index, rewards)
    }

    /// Steps every environment, and resets those whose episode ends.
    ///
    /// `on_step` is given each environment's index and result before any reset, so it can observe a final state.
    #[inline(always)]
    pub fn step(&mut self, actions: &[f32], mut on_step: impl FnMut(&Self, usize, Step) -> Result<()>) -> Result<()> {
        self.envs.step(actions, &mut self.latest_steps)?;
        for env_index in 0..self.len() {
            let step = self.latest_steps[env_index];
            on_step(self, env_index, step)?;
            if step.is_last() {
                self.start_next_episode(env_index)?;
            }
        }
        Ok(())
    }

    fn start_next_episode(&mut self, env_index: usize) -> Result<()> {
        self.ended_episodes.push(EndedEpisode { env_index, episode_return: self.envs.episode_return(env_index) });
        let state = &mut self.states[env_index];
        state.episode += 1;
        let next = if state.is_evaluating {
            self.evaluation_metrics.push(self.envs.metrics(env_index));
            Episode::held_out(Split::Evaluation, state.episode)
        } else {
            Episode::training(self.seed, state.global_index, state.episode)
        };
        self.envs.reset(env_index, next)
    }

    /// Saves the environments, so that the next rollout can go on from here.
    pub fn finish(mut self) -> Result<RolloutEnd> {
        for (env_index, state) in self.states.iter_mut().enumerate() {
            state.snapshot = self.envs.save(env_index)?;
        }
        self.ended_episodes.sort_by_key(|episode| episode.env_index);
        let returns = self.ended_episodes.iter().map(|episode| episode.episode_return).collect();
        Ok(RolloutEnd { envs: self.states, returns, evaluation_metrics: self.evaluation_metrics })
    }
}

/// Plays random actions and gives every observation to `on_observation`, so that a normaliser can be calibrated.
///
/// If most of the episodes that ended were terminated, and not cut by a time limit, it gives their mean length.
pub(crate) fn observe_random_play(
    env: &dyn Env,
    seed: u64,
    mut on_observation: impl FnMut(&[f32]),
) -> Result<Option<f64>> {
    let spaces = env.spaces();
    let env_count = if env.capacity().is_movable { CALIBRATION_ENVS } else { 1 };
    let states = EnvState::start_training(env, seed, env_count)?;
    let mut envs = RolloutEnvs::restore(env, seed, states)?;
    let mut stream = Stream::new(seed, Purpose::Calibration, 0, 0);
    let mut observations = vec![0.0; env_count * spaces.observation];
    let mut actions = vec![0.0; env_count * spaces.action.width()];
    let mut episodes = 0;
    let mut terminations = 0;
    for _ in 0..CALIBRATION_STEPS * CALIBRATION_ENVS / env_count {
        envs.observe(0..env_count, &mut observations)?;
        for observation in observations.chunks_exact(spaces.observation) {
            on_observation(observation);
        }
        spaces.action.draw(&mut stream, &mut actions);
        envs.step(&actions, |_, _, step| {
            episodes += usize::from(step.is_last());
            terminations += usize::from(step.terminated);
            Ok(())
        })?;
    }
    Ok((2 * terminations > episodes).then(|| (CALIBRATION_STEPS * CALIBRATION_ENVS) as f64 / episodes as f64))
}
