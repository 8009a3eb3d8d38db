//! Scores a policy, or a baseline, on a list of episodes.

use std::collections::BTreeMap;

use rollgrid_common::spec::Spec;
use rollgrid_common::sweep::Sweep;
use rollgrid_common::{Control, Error, Metrics, Purpose, Result, Spaces, Stream, text};
use rollgrid_envs::{Aggregation, CUT_BY_MAX_STEPS, Env, EnvSnapshot, Episode, Frame, Reading, Split, Step, VecEnv};
use rollgrid_nn::Kernels;

use crate::policy::{Actor, Policy};

/// The metric that says how many episodes were played, where scoring ended early because episodes did not end.
pub const EPISODES_SCORED: &str = "episodes_scored";
/// Scoring ends once so many episodes have run away.
const MAX_RUNAWAYS: usize = 3;
const MAX_EPISODE_STEPS: u64 = 10_000_000;

/// Gives the starts of a spec's validation or evaluation episodes.
pub fn held_out(spec: &Spec, env: &dyn Env, split: Split) -> Result<Vec<EnvSnapshot>> {
    (0..episode_count(spec, env, split) as u64).map(|index| env.start(Episode::held_out(split, index))).collect()
}

pub(crate) fn episode_count(spec: &Spec, env: &dyn Env, split: Split) -> usize {
    spec.evaluation.episodes.map_or_else(|| env.held_out_episodes(split), |count| count as usize)
}

/// Gives each metric under `policy`, aggregated over the episodes.
pub fn score_policy(
    policy: &Policy,
    env: &dyn Env,
    starts: &[EnvSnapshot],
    kernels: Kernels,
    control: &Control,
) -> Result<Metrics> {
    score(env, starts, &mut |envs, count| policy.play(envs, count, kernels, control))
}

/// Gives each metric under one of the environment's baselines, aggregated over the episodes.
pub fn score_baseline(name: &str, env: &dyn Env, starts: &[EnvSnapshot]) -> Result<Metrics> {
    score(env, starts, &mut |envs, _| envs.play_baseline(name))
}

/// Gives the metric that a sweep ranks by.
pub(crate) fn sweep_metric(metrics: &Metrics, name: &str) -> Result<f64> {
    named_metric(metrics, "sweep.metric", name)
}

/// Gives the metric that the setting `key` names.
pub(crate) fn named_metric(metrics: &Metrics, key: &str, name: &str) -> Result<f64> {
    metrics.get(name).copied().ok_or_else(|| {
        Error::setting(key, format!("is {name:?}, which the validation episodes do not give"))
            .help(text::suggest(name, metrics.keys().map(String::as_str)))
    })
}

/// Refuses a sweep that names a metric which a few episodes of random actions do not give.
pub(crate) fn check_metrics(env: &dyn Env, sweep: &Sweep) -> Result<()> {
    const EPISODES: u64 = 8;
    let starts = (0..EPISODES).map(|index| env.start(Episode::held_out(Split::Validation, index)));
    let starts = starts.collect::<Result<Vec<_>>>()?;
    let spaces = env.spaces();
    let mut stream = Stream::new(0, Purpose::Calibration, 0, 0);
    let metrics = score(env, &starts, &mut |envs, count| {
        let act = |_: &mut [f32], actions: &mut [f32]| spaces.action.draw(&mut stream, actions);
        play_by(act, &spaces, envs, count, &Control::default())
    })?;
    for objective in sweep.objectives() {
        named_metric(&metrics, "sweep.objectives", &objective.metric)?;
    }
    for name in sweep.show.iter().flatten() {
        named_metric(&metrics, "sweep.show", name)?;
    }
    sweep_metric(&metrics, &sweep.metric).map(drop)
}

/// For each controller, by its name: the readings at each step of one episode.
pub type Dispatch = Vec<(&'static str, Vec<Vec<Reading>>)>;

/// Plays one episode under `policy` and then under each baseline.
pub fn dispatch(policy: &Policy, env: &dyn Env, start: &EnvSnapshot, kernels: Kernels) -> Result<Dispatch> {
    let controllers = [None].into_iter().chain(env.baselines().into_iter().map(Some));
    let record = |baseline: Option<&'static str>| {
        let mut envs = env.restore(std::slice::from_ref(start))?;
        // The first call turns the recording on.
        envs.readings();
        match baseline {
            Some(name) => envs.play_baseline(name)?,
            None => policy.play(&mut *envs, 1, kernels, &Control::default())?,
        }
        Ok((baseline.unwrap_or("policy"), envs.readings()))
    };
    controllers.map(record).collect()
}

/// The inputs of an exported policy at one step, and the action that it must give.
pub struct DemonstratedStep {
    pub observation: Vec<f32>,
    pub mask: Vec<f32>,
    pub action: Vec<f32>,
}

impl Policy {
    /// Plays one episode, and gives each observation with the action that the environment was sent.
    pub fn demonstrate(&self, env: &dyn Env, start: &EnvSnapshot, kernels: Kernels) -> Result<Vec<DemonstratedStep>> {
        let mut envs = env.restore(std::slice::from_ref(start))?;
        let mut actor = Actor::new(&self.spaces, &self.scaler, &self.model, kernels);
        let mut steps = Vec::new();
        let act = |observation: &mut [f32], action: &mut [f32]| {
            let (features, rest) = observation.split_at(self.spaces.features());
            let mask = rest[..self.spaces.mask_width].to_vec();
            // An exported policy keeps its history itself.
            let present = match &self.spaces.history {
                Some(history) => {
                    (0..history.plain_features()).map(|feature| features[history.place(feature, 0)]).collect()
                }
                None => features.to_vec(),
            };
            let mut step = DemonstratedStep { observation: present, mask, action: Vec::new() };
            actor.act(observation, action);
            self.spaces.decode(action, observation, &mut step.action);
            steps.push(step);
        };
        envs.redesign(&self.design)?;
        play_by(act, &self.spaces, &mut *envs, 1, &Control::default())?;
        Ok(steps)
    }

    /// Plays one episode, and shows `see` a frame before each step and after the last, for as long as it says to go on.
    pub fn film(
        &self,
        env: &dyn Env,
        start: &EnvSnapshot,
        kernels: Kernels,
        see: &mut dyn FnMut(Frame) -> Result<bool>,
    ) -> Result<()> {
        let mut envs = env.restore(std::slice::from_ref(start))?;
        envs.redesign(&self.design)?;
        let mut actor = Actor::new(&self.spaces, &self.scaler, &self.model, kernels);
        let mut is_over = false;
        while see(envs.render()?)? && !is_over {
            let act = |observation: &mut [f32], action: &mut [f32], _: &[Step]| actor.act(observation, action);
            is_over = !play_until(&|steps| steps == 1, act, &self.spaces, &mut *envs, 1, &Control::default())?;
        }
        Ok(())
    }

    fn play(&self, envs: &mut dyn VecEnv, count: usize, kernels: Kernels, control: &Control) -> Result<()> {
        envs.redesign(&self.design)?;
        let mut actor = Actor::new(&self.spaces, &self.scaler, &self.model, kernels);
        play_by(|observations, actions| actor.act(observations, actions), &self.spaces, envs, count, control)
    }
}

/// Lets `act` finish the episodes of all `count` environments.
fn play_by(
    mut act: impl FnMut(&mut [f32], &mut [f32]),
    spaces: &Spaces,
    envs: &mut dyn VecEnv,
    count: usize,
    control: &Control,
) -> Result<()> {
    let act = |observations: &mut [f32], actions: &mut [f32], _: &[Step]| act(observations, actions);
    play_until(&|_| false, act, spaces, envs, count, control).map(drop)
}

/// Does the same, but stops once `should_stop` says so of the number of steps. It says whether that cut an episode.
///
/// `act` is also given each environment's last step, since one whose episode is over goes on being observed.
pub(crate) fn play_until(
    should_stop: &dyn Fn(u64) -> bool,
    mut act: impl FnMut(&mut [f32], &mut [f32], &[Step]),
    spaces: &Spaces,
    envs: &mut dyn VecEnv,
    count: usize,
    control: &Control,
) -> Result<bool> {
    let mut observations = vec![0.0; count * spaces.observation];
    let mut actions = vec![0.0; count * spaces.action.width()];
    let mut steps = vec![Step::default(); count];
    for step in 0..MAX_EPISODE_STEPS {
        if should_stop(step) {
            return Ok(true);
        }
        control.pulse()?;
        envs.observe(0..count, &mut observations)?;
        act(&mut observations, &mut actions, &steps);
        envs.step(&actions, &mut steps)?;
        if steps.iter().all(Step::is_last) {
            return Ok(false);
        }
    }
    Err(Error::failure(format!("an episode did not end within {} steps", text::grouped(MAX_EPISODE_STEPS)))
        .help("give the environment a time limit"))
}

/// `play` finishes the episodes of the environments that it is given, with their number.
fn score(
    env: &dyn Env,
    starts: &[EnvSnapshot],
    play: &mut dyn FnMut(&mut dyn VecEnv, usize) -> Result<()>,
) -> Result<Metrics> {
    let mut aggregator = Aggregator::new(env);
    let capacity = env.capacity();
    // Where episodes may never end, batches start small, so that little time is lost in finding that out.
    let mut batch_size = if capacity.may_never_end { 1 } else { capacity.batch };
    let mut scored = 0;
    let mut runaways = 0;
    while scored < starts.len() && runaways < MAX_RUNAWAYS {
        let batch = &starts[scored..starts.len().min(scored + batch_size)];
        let mut envs = env.restore(batch)?;
        play(&mut *envs, batch.len())?;
        for env_index in 0..batch.len() {
            aggregator.add(envs.metrics(env_index));
            runaways += usize::from(envs.is_runaway(env_index));
        }
        scored += batch.len();
        batch_size = capacity.batch.min(2 * batch_size);
    }
    let mut metrics = aggregator.finish();
    if scored < starts.len() {
        metrics.insert(EPISODES_SCORED.to_owned(), scored as f64);
    }
    Ok(metrics)
}

/// Aggregates each metric as its environment declares, over the episodes in which it is defined.
pub(crate) struct Aggregator<'a> {
    env: &'a dyn Env,
    metrics: BTreeMap<String, RunningAggregate>,
}

struct RunningAggregate {
    aggregation: Aggregation,
    /// The extreme so far, for a minimum or a maximum. Otherwise it is the sum so far.
    value: f64,
    sum_of_squares: f64,
    episodes: u64,
}

impl<'a> Aggregator<'a> {
    pub fn new(env: &'a dyn Env) -> Self {
        Self { env, metrics: BTreeMap::new() }
    }

    pub fn add(&mut self, episode: Metrics) {
        for (name, value) in episode.into_iter().filter(|(_, value)| value.is_finite()) {
            let Some(running) = self.metrics.get_mut(&name) else {
                let aggregation = self.env.aggregation(&name);
                self.metrics
                    .insert(name, RunningAggregate { aggregation, value, sum_of_squares: value * value, episodes: 1 });
                continue;
            };
            running.episodes += 1;
            running.sum_of_squares += value * value;
            running.value = match running.aggregation {
                Aggregation::Min => running.value.min(value),
                Aggregation::Max => running.value.max(value),
                _ => running.value + value,
            };
        }
    }

    pub fn finish(self) -> Metrics {
        let figure = |running: RunningAggregate| {
            let count = running.episodes as f64;
            let mean = running.value / count;
            match running.aggregation {
                Aggregation::Min | Aggregation::Max => running.value,
                Aggregation::Deviation => (running.sum_of_squares / count - mean * mean).max(0.0).sqrt(),
                _ => mean,
            }
        };
        let mut metrics: Metrics = self.metrics.into_iter().map(|(name, running)| (name, figure(running))).collect();
        metrics.retain(|name, share| name != CUT_BY_MAX_STEPS || *share > 0.0);
        self.env.summarise(&mut metrics);
        metrics
    }
}
