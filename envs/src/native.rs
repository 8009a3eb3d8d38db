//! Runs an [`Environment`] that is written in Rust as an [`Env`], and checks all that it gives.

use std::ops::Range;
use std::sync::Arc;

use rollgrid_common::stored::Schema;
use rollgrid_common::{Error, Metrics, Result, Spaces};
use rollgrid_nn::Kernels;
use serde::{Deserialize, Serialize};

use crate::checks::{check_action, not_finite};
use crate::environment::{Aggregation, Environment, Episode, Reading, Split, Step};
use crate::format1;
use crate::snapshot::EnvSnapshot;
use crate::vec_env::{Decide, Env, VecEnv};

/// Fewer episodes than this do not fill a vector, so they are stepped one by one.
const MIN_TOGETHER: usize = 8;

pub(crate) struct NativeEnv<E> {
    env: Arc<E>,
    kernels: Kernels,
    /// Gives the schema that `E::State` had in format 1, where it is known.
    format_1: Option<fn() -> Schema>,
}

impl<E> NativeEnv<E> {
    pub fn new(env: E, format_1: Option<fn() -> Schema>) -> Result<Self> {
        Ok(Self { env: Arc::new(env), kernels: Kernels::detect()?, format_1 })
    }
}

/// An environment's own state, with the totals of its episode so far.
#[derive(Serialize, Deserialize)]
struct EpisodeState<S> {
    state: S,
    episode_length: u64,
    episode_return: f64,
    is_over: bool,
}

impl<S> AsMut<S> for EpisodeState<S> {
    #[inline(always)]
    fn as_mut(&mut self) -> &mut S {
        &mut self.state
    }
}

impl<S> EpisodeState<S> {
    fn new(state: S) -> Self {
        Self { state, episode_length: 0, episode_return: 0.0, is_over: false }
    }

    #[inline(always)]
    fn step<E: Environment<State = S>>(&mut self, env: &E, action: &[f32], step: &mut Step) -> Result<()> {
        check_action(E::ID, action, action.len())?;
        *step = env.step(&mut self.state, action);
        self.count::<E>(step)
    }

    /// Adds a step that has been taken to the totals.
    #[inline(always)]
    fn count<E: Environment>(&mut self, step: &Step) -> Result<()> {
        self.episode_length += 1;
        self.episode_return += step.reward;
        self.is_over = step.is_last();
        if (step.reward as f32).is_finite() { Ok(()) } else { Err(self.not_finite::<E>("reward", step.reward)) }
    }

    fn not_finite<E: Environment>(&self, what: &str, value: f64) -> Error {
        not_finite(E::ID, what, value, self.episode_length)
    }
}

impl<E: Environment> Env for NativeEnv<E> {
    fn spaces(&self) -> Spaces {
        self.env.spaces()
    }

    fn notes(&self) -> Vec<String> {
        self.env.notes()
    }

    fn warnings(&self) -> Vec<String> {
        self.env.warnings()
    }

    fn average_day(&self) -> Vec<Vec<Reading>> {
        self.env.average_day()
    }

    fn merit(&self) -> &'static str {
        self.env.merit()
    }

    fn summarise(&self, metrics: &mut Metrics) {
        self.env.summarise(metrics);
    }

    fn baselines(&self) -> Vec<&'static str> {
        self.env.baselines()
    }

    fn aggregation(&self, metric: &str) -> Aggregation {
        self.env.aggregation(metric)
    }

    fn held_out_episodes(&self, split: Split) -> usize {
        self.env.held_out_episodes(split)
    }

    fn read_episodes(&self, file: &[u8]) -> Result<Vec<EnvSnapshot>> {
        self.env.read_episodes(file)?.into_iter().map(|state| EnvSnapshot::of(&EpisodeState::new(state))).collect()
    }

    fn start(&self, episode: Episode) -> Result<EnvSnapshot> {
        EnvSnapshot::of(&EpisodeState::new(self.env.reset(episode)))
    }

    fn restore(&self, snapshots: &[EnvSnapshot]) -> Result<Box<dyn VecEnv>> {
        let format_1 = || self.format_1.map(|state| format1::episode_state(state()));
        let spaces = self.env.spaces();
        Ok(Box::new(NativeVecEnv {
            env: self.env.clone(),
            kernels: self.kernels,
            episodes: snapshots.iter().map(|snapshot| snapshot.open(format_1)).collect::<Result<_>>()?,
            readings: None,
            observation_width: spaces.observation,
            action_width: spaces.action.width(),
        }))
    }
}

struct NativeVecEnv<E: Environment> {
    env: Arc<E>,
    kernels: Kernels,
    episodes: Vec<EpisodeState<E::State>>,
    /// The first episode's readings are kept here, once they have been asked for.
    readings: Option<Vec<Vec<Reading>>>,
    observation_width: usize,
    action_width: usize,
}

impl<E: Environment> NativeVecEnv<E> {
    /// Finishes each episode in turn with a baseline's actions, or with those that `decide` puts in their place.
    fn follow_baseline(&mut self, baseline: &str, mut decide: Option<&mut Decide<'_>>) -> Result<()> {
        let unknown = || Error::failure(format!("environment `{}` has no baseline `{baseline}`", E::ID));
        let mut observation = vec![0.0; self.observation_width];
        let mut advice = vec![0.0; self.action_width];
        let mut action = advice.clone();
        for (env_index, episode) in self.episodes.iter_mut().enumerate() {
            let mut controller = self.env.baseline(baseline, &episode.state).ok_or_else(unknown)?;
            while !episode.is_over {
                if let Some(readings) = self.readings.as_mut().filter(|_| env_index == 0) {
                    readings.push(self.env.readings(&episode.state));
                }
                controller(&episode.state, &mut advice);
                action.copy_from_slice(&advice);
                if let Some(decide) = &mut decide {
                    self.env.observe(&episode.state, &mut observation);
                    decide(env_index, &mut observation, &mut action)?;
                }
                episode.step(&*self.env, &action, &mut Step::default())?;
            }
        }
        Ok(())
    }
}

impl<E: Environment> VecEnv for NativeVecEnv<E> {
    fn observe(&self, envs: Range<usize>, observations: &mut [f32]) -> Result<()> {
        let episodes = &self.episodes[envs];
        for (episode, observation) in episodes.iter().zip(observations.chunks_exact_mut(self.observation_width)) {
            self.env.observe(&episode.state, observation);
        }
        // A fold, unlike a search, vectorises.
        if observations.iter().fold(true, |finite, value| finite & value.is_finite()) {
            return Ok(());
        }
        let index = observations.iter().position(|value| !value.is_finite()).unwrap_or_default();
        Err(episodes[index / self.observation_width].not_finite::<E>("observation", observations[index].into()))
    }

    fn step(&mut self, actions: &[f32], steps: &mut [Step]) -> Result<()> {
        if let Some(readings) = &mut self.readings {
            readings.push(self.env.readings(&self.episodes[0].state));
        }
        let is_full_batch = self.episodes.len() >= MIN_TOGETHER && !self.episodes.iter().any(|episode| episode.is_over);
        if is_full_batch && self.env.step_together(&mut self.episodes, actions, steps, self.kernels) {
            check_action(E::ID, actions, self.action_width)?;
            return self.episodes.iter_mut().zip(steps).try_for_each(|(episode, step)| episode.count::<E>(step));
        }
        let actions = actions.chunks_exact(self.action_width);
        for ((episode, action), step) in self.episodes.iter_mut().zip(actions).zip(steps) {
            if !episode.is_over {
                episode.step(&*self.env, action, step)?;
            }
        }
        Ok(())
    }

    fn reset(&mut self, env_index: usize, episode: Episode) -> Result<()> {
        self.episodes[env_index] = EpisodeState::new(self.env.reset(episode));
        Ok(())
    }

    fn redesign(&mut self, design: &[f64]) -> Result<()> {
        if !design.is_empty() {
            let refusal = || Error::failure(format!("environment `{}` cannot take the design {design:?}", E::ID));
            self.env = Arc::new(self.env.redesign(design).ok_or_else(refusal)?);
        }
        Ok(())
    }

    fn design_partials(&self, env_index: usize, observation: &mut [f32], step: &mut [f32]) {
        self.env.design_partials(&self.episodes[env_index].state, observation, step);
    }

    fn agent_rewards(&self, env_index: usize, rewards: &mut [f64]) -> Result<()> {
        let episode = &self.episodes[env_index];
        rewards.fill(f64::NAN);
        self.env.agent_rewards(&episode.state, rewards);
        match rewards.iter().find(|&&reward| !(reward as f32).is_finite()) {
            Some(&reward) => Err(episode.not_finite::<E>("agent's reward", reward)),
            None => Ok(()),
        }
    }

    fn play_baseline(&mut self, baseline: &str) -> Result<()> {
        self.follow_baseline(baseline, None)
    }

    fn consult_baseline(&mut self, baseline: &str, decide: &mut Decide<'_>) -> Result<()> {
        self.follow_baseline(baseline, Some(decide))
    }

    fn episode_return(&self, env_index: usize) -> f64 {
        self.episodes[env_index].episode_return
    }

    fn episode_length(&self, env_index: usize) -> u64 {
        self.episodes[env_index].episode_length
    }

    fn metrics(&self, env_index: usize) -> Metrics {
        let episode = &self.episodes[env_index];
        let mut metrics = self.env.metrics(&episode.state);
        metrics.insert("return".to_owned(), episode.episode_return);
        metrics.insert("length".to_owned(), episode.episode_length as f64);
        metrics
    }

    fn save(&self, env_index: usize) -> Result<EnvSnapshot> {
        EnvSnapshot::of(&self.episodes[env_index])
    }

    fn readings(&mut self) -> Vec<Vec<Reading>> {
        self.readings.replace(Vec::new()).unwrap_or_default()
    }
}
