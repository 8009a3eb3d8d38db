//! `env.history`, which shows a policy the latest observations and actions of any environment.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use rollgrid_common::spec::Code;
use rollgrid_common::{History, Metrics, Result, Spaces};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::environment::{Aggregation, Episode, Reading, Split, Step};
use crate::snapshot::EnvSnapshot;
use crate::vec_env::{Capacity, Decide, Env, Survey, VecEnv};

/// Every environment has this setting, unless it has one of the same name itself.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct HistorySettings {
    /// The policy sees this many of the latest observations, the present one among them, and as many of the latest
    /// actions. With 0, it sees only the present observation.
    #[schemars(range(max = 1024))]
    pub history: usize,
}

/// An environment whose observations are stacked.
pub(crate) struct StackedEnv {
    plain: Arc<dyn Env>,
    stacker: Arc<Stacker>,
}

/// Both forms of the spaces.
struct Stacker {
    plain: Spaces,
    stacked: Spaces,
    history: History,
}

/// The state of one episode, as a snapshot holds it.
#[derive(Serialize, Deserialize)]
struct StackedState {
    plain: EnvSnapshot,
    /// These are the stacked features before the present observation is pushed. It is empty at an episode's start.
    past: Vec<f32>,
}

impl StackedEnv {
    pub fn new(plain: Arc<dyn Env>, steps: usize) -> Self {
        let stacked = plain.spaces().with_history(steps);
        let history = stacked.history.clone().expect("these spaces have just been given a history");
        Self { stacker: Arc::new(Stacker { plain: plain.spaces(), stacked, history }), plain }
    }
}

fn at_start(plain: EnvSnapshot) -> Result<EnvSnapshot> {
    EnvSnapshot::of(&StackedState { plain, past: Vec::new() })
}

/// Implements each of these methods by calling that of `self.plain`.
macro_rules! delegate {
    ($(fn $name:ident(&self $(, $argument:ident: $type:ty)*) $(-> $result:ty)?;)*) => {$(
        fn $name(&self $(, $argument: $type)*) $(-> $result)? {
            self.plain.$name($($argument),*)
        }
    )*};
}

impl Env for StackedEnv {
    delegate! {
        fn check_trainable(&self) -> Result<()>;
        fn capacity(&self) -> Capacity;
        fn code(&self) -> Option<Code>;
        fn survey(&self) -> Option<Survey>;
        fn take_training_infos(&self) -> Vec<Metrics>;
        fn notes(&self) -> Vec<String>;
        fn warnings(&self) -> Vec<String>;
        fn average_day(&self) -> Vec<Vec<Reading>>;
        fn merit(&self) -> &'static str;
        fn summarise(&self, metrics: &mut Metrics);
        fn baselines(&self) -> Vec<&'static str>;
        fn aggregation(&self, metric: &str) -> Aggregation;
        fn held_out_episodes(&self, split: Split) -> usize;
    }

    fn spaces(&self) -> Spaces {
        self.stacker.stacked.clone()
    }

    fn read_episodes(&self, file: &[u8]) -> Result<Vec<EnvSnapshot>> {
        self.plain.read_episodes(file)?.into_iter().map(at_start).collect()
    }

    fn start(&self, episode: Episode) -> Result<EnvSnapshot> {
        at_start(self.plain.start(episode)?)
    }

    fn restore(&self, snapshots: &[EnvSnapshot]) -> Result<Box<dyn VecEnv>> {
        let mut plain = Vec::new();
        let mut pasts = Vec::new();
        for snapshot in snapshots {
            let mut state: StackedState = snapshot.open(|| None)?;
            state.past.resize(self.stacker.stacked.features(), 0.0);
            plain.push(state.plain);
            pasts.push(Past { features: state.past, design_partials: Vec::new(), is_over: false });
        }
        let (plain_observations, stacker) = (RefCell::default(), self.stacker.clone());
        Ok(Box::new(StackedVecEnv { plain: self.plain.restore(&plain)?, stacker, pasts, plain_observations }))
    }
}

impl Stacker {
    /// Writes the stacked observation that follows `past`.
    fn observe(&self, past: &[f32], plain_observation: &[f32], observation: &mut [f32]) {
        let (features, rest) = observation.split_at_mut(past.len());
        let (plain_features, plain_rest) = plain_observation.split_at(self.plain.features());
        features.copy_from_slice(past);
        self.history.push_observation(features, plain_features);
        rest.copy_from_slice(plain_rest);
    }

    /// Adds an observation to `past`, with the action that answers it.
    fn remember(&self, past: &mut [f32], plain_observation: &[f32], action: &[f32]) {
        let (features, mask) = plain_observation.split_at(self.plain.features());
        let mut remembered = vec![0.0; self.plain.remembered_action_width()];
        self.plain.remember_action(action, mask, &mut remembered);
        self.history.push_observation(past, features);
        self.history.push_action(past, &remembered);
    }
}

struct StackedVecEnv {
    plain: Box<dyn VecEnv>,
    stacker: Arc<Stacker>,
    pasts: Vec<Past>,
    /// This is room for the plain environments' observations.
    plain_observations: RefCell<Vec<f32>>,
}

/// What is kept of one episode's earlier steps.
struct Past {
    features: Vec<f32>,
    /// If there is a design, each feature has its derivatives here. Only whole episodes need them, so they are not saved.
    design_partials: Vec<Vec<f32>>,
    is_over: bool,
}

impl StackedVecEnv {
    /// Gives the derivatives of the present stacked features: for each of the design's parameters, one for each feature.
    fn stacked_partials(&self, env_index: usize) -> Vec<Vec<f32>> {
        let Stacker { plain, stacked, history } = &*self.stacker;
        let parameters = plain.design.len();
        let mut present = vec![0.0; plain.observation * parameters];
        self.plain.design_partials(env_index, &mut present, &mut []);
        let mut partials = self.pasts[env_index].design_partials.clone();
        partials.resize(parameters, vec![0.0; stacked.features()]);
        for (parameter, by_feature) in partials.iter_mut().enumerate() {
            let present: Vec<f32> = present[parameter..].iter().step_by(parameters).copied().collect();
            history.push_observation(by_feature, &present);
        }
        partials
    }
}

impl VecEnv for StackedVecEnv {
    delegate! {
        fn agent_rewards(&self, env_index: usize, rewards: &mut [f64]) -> Result<()>;
        fn episode_return(&self, env_index: usize) -> f64;
        fn episode_length(&self, env_index: usize) -> u64;
        fn is_runaway(&self, env_index: usize) -> bool;
        fn metrics(&self, env_index: usize) -> Metrics;
    }

    fn render(&mut self) -> Result<crate::Frame> {
        self.plain.render()
    }

    fn observe(&self, envs: Range<usize>, observations: &mut [f32]) -> Result<()> {
        let Stacker { plain, stacked, .. } = &*self.stacker;
        let mut plain_observations = self.plain_observations.borrow_mut();
        plain_observations.resize(envs.len() * plain.observation, 0.0);
        self.plain.observe(envs.clone(), &mut plain_observations)?;
        let rows =
            plain_observations.chunks_exact(plain.observation).zip(observations.chunks_exact_mut(stacked.observation));
        for (past, (plain_observation, observation)) in self.pasts[envs].iter().zip(rows) {
            self.stacker.observe(&past.features, plain_observation, observation);
        }
        Ok(())
    }

    fn step(&mut self, actions: &[f32], steps: &mut [Step]) -> Result<()> {
        let plain = &self.stacker.plain;
        let mut observations = self.plain_observations.take();
        observations.resize(self.pasts.len() * plain.observation, 0.0);
        self.plain.observe(0..self.pasts.len(), &mut observations)?;
        let rows = observations.chunks_exact(plain.observation).zip(actions.chunks_exact(plain.action.width()));
        for (env_index, (observation, action)) in rows.enumerate() {
            if !self.pasts[env_index].is_over {
                if !plain.design.is_empty() {
                    self.pasts[env_index].design_partials = self.stacked_partials(env_index);
                }
                self.stacker.remember(&mut self.pasts[env_index].features, observation, action);
            }
        }
        self.plain_observations.replace(observations);
        self.plain.step(actions, steps)?;
        self.pasts.iter_mut().zip(steps).for_each(|(past, step)| past.is_over |= step.is_last());
        Ok(())
    }

    fn reset(&mut self, env_index: usize, episode: Episode) -> Result<()> {
        let past = &mut self.pasts[env_index];
        past.features.fill(0.0);
        past.design_partials.clear();
        past.is_over = false;
        self.plain.reset(env_index, episode)
    }

    fn redesign(&mut self, design: &[f64]) -> Result<()> {
        self.plain.redesign(design)
    }

    fn design_partials(&self, env_index: usize, observation: &mut [f32], step: &mut [f32]) {
        self.plain.design_partials(env_index, &mut [], step);
        if observation.is_empty() {
            return;
        }
        let partials = self.stacked_partials(env_index);
        for (place, partial) in observation.iter_mut().enumerate() {
            *partial = partials[place % partials.len()].get(place / partials.len()).copied().unwrap_or(0.0);
        }
    }

    fn play_baseline(&mut self, baseline: &str) -> Result<()> {
        self.plain.play_baseline(baseline)
    }

    fn consult_baseline(&mut self, baseline: &str, decide: &mut Decide<'_>) -> Result<()> {
        let Self { plain, stacker, pasts, .. } = self;
        let mut observation = vec![0.0; stacker.stacked.observation];
        plain.consult_baseline(baseline, &mut |env_index, plain_observation, action| {
            let past = &mut pasts[env_index].features;
            stacker.observe(past, plain_observation, &mut observation);
            decide(env_index, &mut observation, action)?;
            stacker.remember(past, plain_observation, action);
            Ok(())
        })
    }

    fn save(&self, env_index: usize) -> Result<EnvSnapshot> {
        EnvSnapshot::of(&StackedState {
            plain: self.plain.save(env_index)?,
            past: self.pasts[env_index].features.clone(),
        })
    }

    fn readings(&mut self) -> Vec<Vec<Reading>> {
        self.plain.readings()
    }
}
