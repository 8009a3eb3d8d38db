//! Proximal policy optimisation (Schulman et al. 2017, algorithm 1).
//!
//! An iteration is one round of rollouts, then the epochs over their samples. With one gradient shard the epochs are a
//! single update job. With more, each minibatch is a round of gradient jobs, and `tell` sums them and steps.
//!
//! Two things differ from the common implementations, so that jobs can be divided without changing a result. The
//! normalisers move between rollouts, not during them. And advantages are standardised over the iteration, not over
//! each minibatch.

mod advantage;
mod collect;
mod model;
mod settings;

use rollgrid_common::spec::WARM_START;
use rollgrid_common::{Control, Error, Purpose, Result, Shared, Stream};
use rollgrid_envs::Env;
use rollgrid_nn::{Adam, Machine, Samples, clip_norm};
use serde::{Deserialize, Serialize};

use crate::algorithm::{self, Algorithm, Iteration, Jobs, Setup, check_size, part, unexpected_output};
use crate::normaliser::{Moments, ReturnScale};
use crate::policy::Body;
use crate::rollout::Parked;
use crate::{Policy, Progress};
use collect::Rollout;
use model::{DIAGNOSTICS, Fields, Networks};
use settings::Settings;

const ADAM_EPSILON: f32 = 1e-5;

pub(crate) struct Ppo {
    settings: Settings,
    setup: Setup,
    networks: Networks,
    fields: Fields,
    /// In an iteration.
    samples: usize,
    /// In an epoch.
    minibatches: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    networks: Networks,
    learner: Learner,
    observations: Moments,
    return_scale: ReturnScale,
    copies: Vec<Parked>,
    /// For each copy, the discounted sum of its episode's rewards.
    discounted: Vec<f64>,
    /// Present from an iteration's rollouts to its end.
    lesson: Option<Lesson>,
}

/// What the epochs change.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Learner {
    weights: Shared<Vec<f32>>,
    adam: Adam,
    /// Minibatches done in this iteration, and the sums of their [`DIAGNOSTICS`] and gradient norms.
    done: usize,
    sums: [f64; DIAGNOSTICS.len() + 1],
}

#[derive(Serialize, Deserialize)]
struct Lesson {
    rows: Shared<Vec<f32>>,
    /// The present epoch's order of the rows.
    order: Vec<u32>,
    returns: Vec<f64>,
    explained_variance: f64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Heritage {
    networks: Networks,
    weights: Vec<f32>,
    observations: Moments,
    return_scale: ReturnScale,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Job {
    Rollout(collect::Request),
    Update {
        learner: Learner,
        rows: Shared<Vec<f32>>,
        progress: Progress,
    },
    /// `chosen` is this shard's share of a minibatch of `size` rows.
    Gradient {
        weights: Shared<Vec<f32>>,
        rows: Shared<Vec<f32>>,
        chosen: Vec<u32>,
        size: usize,
        steps: u64,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Output {
    Rollout(Rollout),
    Update(Learner),
    Gradient(Gradient),
}

/// A shard's share of the minibatch's mean gradient and mean [`DIAGNOSTICS`].
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Gradient {
    slopes: Vec<f32>,
    diagnostics: [f32; DIAGNOSTICS.len()],
}

pub(crate) struct Scratch {
    actor: Machine,
    critic: Machine,
    log_probability: Machine,
    loss: Machine,
    /// Normalised observations: one for each sample, then one for each in `cut_short`.
    states: Vec<f32>,
    /// A head and an action for each sample.
    draws: Vec<f32>,
    /// The samples whose next state is not the next sample's, and has a value all the same.
    cut_short: Vec<usize>,
}

impl Algorithm for Ppo {
    const ID: &'static str = "ppo";
    type Settings = Settings;
    type State = State;
    type Job = Job;
    type Output = Output;
    type Scratch = Scratch;
    type Heritage = Heritage;

    fn new(settings: Settings, setup: Setup) -> Result<Self> {
        let (networks, fields) = (Networks::new(&settings, &setup.spaces)?, Fields::new(&setup.spaces));
        let samples = settings.envs * settings.rollout_steps;
        let minibatches = samples.div_ceil(settings.minibatch);
        check_size("algorithm.hidden", "weights", networks.size() as u64, algorithm::MAX_WEIGHTS)?;
        check_size(
            "algorithm.rollout_steps",
            "numbers in a batch",
            (samples * fields.width) as u64,
            algorithm::MAX_NUMBERS,
        )?;
        if settings.gradient_shards > samples / minibatches {
            let fault = format!("is more than the {} samples in a minibatch", samples / minibatches);
            return Err(Error::setting("algorithm.gradient_shards", fault).help("lower it, or raise `minibatch`"));
        }
        settings.learning_rate.check("algorithm.learning_rate")?;
        settings.clip.check("algorithm.clip")?;
        settings.entropy_weight.check("algorithm.entropy_weight")?;
        Ok(Self { settings, setup, networks, fields, samples, minibatches })
    }

    fn scratch(&self) -> Scratch {
        let (networks, machine) = (&self.networks, |program| Machine::new(program, self.setup.kernels));
        Scratch {
            actor: machine(networks.head_program(&self.fields)),
            critic: machine(networks.value_program(&self.fields)),
            log_probability: machine(networks.log_probability_program(&self.fields)),
            loss: machine(networks.loss_program(&self.fields, &self.settings)),
            states: Vec::new(),
            draws: Vec::new(),
            cut_short: Vec::new(),
        }
    }

    fn start(&self, env: &dyn Env) -> Result<State> {
        let weights = Shared::new(self.networks.initial_weights(&self.settings, self.setup.seed));
        Ok(State {
            networks: self.networks.clone(),
            learner: Learner {
                adam: Adam::new(weights.len(), ADAM_EPSILON),
                weights,
                done: 0,
                sums: Default::default(),
            },
            observations: Moments::new(self.setup.spaces.observation),
            return_scale: ReturnScale::default(),
            copies: Parked::start(env, self.setup.seed, self.settings.envs)?,
            discounted: vec![0.0; self.settings.envs],
            lesson: None,
        })
    }

    fn bequeath(state: State) -> Heritage {
        let State { networks, learner, observations, return_scale, .. } = state;
        Heritage { networks, weights: learner.weights.to_vec(), observations, return_scale }
    }

    fn inherit(&self, state: &mut State, heritage: Heritage) -> Result<()> {
        if heritage.networks != self.networks {
            return Err(Error::setting(WARM_START, "is a run with other networks")
                .help("give this run the same `hidden`, `activation` and `distribution`"));
        }
        state.learner.weights = Shared::new(heritage.weights);
        (state.observations, state.return_scale) = (heritage.observations, heritage.return_scale);
        Ok(())
    }

    fn ask(&self, state: &State, progress: &Progress, width: usize) -> Jobs<Job> {
        let (weights, shards) = (&state.learner.weights, self.settings.gradient_shards);
        let Some(Lesson { rows, order, .. }) = &state.lesson else {
            return Jobs::divided(state.copies.len(), width, |copies| {
                let (scaler, copies) = (state.observations.scaler(), state.copies[copies].to_vec());
                Job::Rollout(collect::Request {
                    weights: weights.clone(),
                    scaler,
                    iteration: progress.iterations,
                    copies,
                })
            });
        };
        if shards == 1 {
            return Jobs::fixed(vec![Job::Update {
                learner: state.learner.clone(),
                rows: rows.clone(),
                progress: progress.clone(),
            }]);
        }
        let minibatch = self.minibatch(order, state.learner.done);
        let shard = |index| {
            let chosen = minibatch[part(minibatch.len(), shards, index)].to_vec();
            Job::Gradient {
                weights: weights.clone(),
                rows: rows.clone(),
                chosen,
                size: minibatch.len(),
                steps: progress.steps,
            }
        };
        Jobs::fixed((0..shards).map(shard).collect())
    }

    fn run(&self, job: Job, env: &dyn Env, scratch: &mut Scratch, control: &Control) -> Result<Output> {
        let mut gradient = Gradient::default();
        Ok(match job {
            Job::Rollout(request) => Output::Rollout(self.setup.kernels.vectorise(
                #[inline(always)]
                || self.collect(request, env, scratch, control),
            )?),
            Job::Update { mut learner, rows, progress } => {
                let mut order = Vec::new();
                while learner.done < self.settings.epochs * self.minibatches {
                    control.pulse()?;
                    self.shuffle_if_due(&mut order, &progress, learner.done);
                    let chosen = self.minibatch(&order, learner.done);
                    let samples = Samples::new(&rows, self.fields.width).choose(chosen);
                    self.differentiate(scratch, &learner.weights, samples, chosen.len(), progress.steps, &mut gradient);
                    self.descend(&mut learner, &mut gradient, &progress)?;
                }
                Output::Update(learner)
            }
            Job::Gradient { weights, rows, chosen, size, steps } => {
                let samples = Samples::new(&rows, self.fields.width).choose(&chosen);
                self.differentiate(scratch, &weights, samples, size, steps, &mut gradient);
                Output::Gradient(gradient)
            }
        })
    }

    fn tell(&self, state: &mut State, progress: &Progress, outputs: Vec<Output>) -> Result<Option<Iteration>> {
        match outputs.into_iter().map(Ok).reduce(|all, next| all?.join(next?)).ok_or_else(unexpected_output)?? {
            Output::Rollout(rollout) => self.setup.kernels.vectorise(
                #[inline(always)]
                || self.prepare(state, rollout),
            ),
            Output::Update(learner) => state.learner = learner,
            Output::Gradient(mut gradient) => self.descend(&mut state.learner, &mut gradient, progress)?,
        }
        let done = state.learner.done;
        let Some(lesson) = state.lesson.take_if(|_| done == self.settings.epochs * self.minibatches) else {
            if let Some(lesson) = state.lesson.as_mut().filter(|_| self.settings.gradient_shards > 1) {
                self.shuffle_if_due(&mut lesson.order, progress, done);
            }
            return Ok(None);
        };
        state.learner.done = 0;
        let means = std::mem::take(&mut state.learner.sums).map(|sum| sum / done as f64);
        let rate = self.settings.learning_rate.at(progress.steps);
        let diagnostics = DIAGNOSTICS.into_iter().chain(["gradient_norm"]).zip(means);
        let diagnostics =
            diagnostics.chain([("explained_variance", lesson.explained_variance), ("learning_rate", rate)]);
        Ok(Some(Iteration { steps: self.samples as u64, returns: lesson.returns, diagnostics: diagnostics.collect() }))
    }

    fn policy(&self, state: &State) -> Policy {
        let Networks { actor, distribution, .. } = &self.networks;
        let weights = state.learner.weights[actor.range()].to_vec();
        let body = Body::Network { mlp: actor.clone(), weights, distribution: *distribution };
        Policy { spaces: self.setup.spaces.clone(), scaler: state.observations.scaler(), body }
    }
}

impl Output {
    /// Rollouts join up and gradients add up, in job order.
    fn join(self, next: Self) -> Result<Self> {
        match (self, next) {
            (Self::Rollout(all), Self::Rollout(next)) => Ok(Self::Rollout(all.join(next))),
            (Self::Gradient(mut sum), Self::Gradient(next)) => {
                sum.slopes.iter_mut().zip(next.slopes).for_each(|(sum, slope)| *sum += slope);
                sum.diagnostics.iter_mut().zip(next.diagnostics).for_each(|(sum, share)| *sum += share);
                Ok(Self::Gradient(sum))
            }
            _ => Err(unexpected_output()),
        }
    }
}

impl Ppo {
    /// Moves the normalisers, and turns the rollouts into the samples that the epochs learn from.
    #[inline(always)]
    fn prepare(&self, state: &mut State, rollout: Rollout) {
        let (settings, fields) = (&self.settings, &self.fields);
        let Rollout { mut rows, sequels, copies, returns } = rollout;
        if settings.normalize_observations {
            for row in rows.chunks_exact(fields.width) {
                state.observations.add(row);
            }
        }
        state.observations.scaler().apply(&mut rows, fields.width);
        let sequels = sequels.chunks_exact(settings.rollout_steps);
        for (sequels, discounted) in sequels.clone().zip(&mut state.discounted).filter(|_| settings.normalize_rewards) {
            for sequel in sequels {
                let sum = *discounted * settings.gamma + f64::from(sequel.reward);
                state.return_scale.add(sum);
                *discounted = if sequel.ended_episode { 0.0 } else { sum };
            }
        }
        let (factor, gamma, lambda) =
            (state.return_scale.factor() as f32, settings.gamma as f32, settings.gae_lambda as f32);
        for (rows, sequels) in rows.chunks_exact_mut(settings.rollout_steps * fields.width).zip(sequels) {
            advantage::estimate(fields, rows, sequels, factor, gamma, lambda);
        }
        let (mean, variance) = advantage::moments(fields, &rows, fields.advantage);
        let explained_variance = 1.0 - variance / advantage::moments(fields, &rows, fields.target).1;
        if settings.normalize_advantages && self.samples > 1 {
            let (mean, factor) = (mean as f32, (1.0 / (variance.sqrt() + 1e-8)) as f32);
            rows.chunks_exact_mut(fields.width)
                .for_each(|row| row[fields.advantage] = (row[fields.advantage] - mean) * factor);
        }
        state.copies = copies;
        state.lesson = Some(Lesson { rows: Shared::new(rows), order: Vec::new(), returns, explained_variance });
    }

    /// Draws a new order if an epoch starts after `done` minibatches.
    fn shuffle_if_due(&self, order: &mut Vec<u32>, progress: &Progress, done: usize) {
        if done.is_multiple_of(self.minibatches) {
            order.clear();
            order.extend(0..self.samples as u32);
            Stream::new(self.setup.seed, Purpose::Minibatch, progress.iterations, done as u64).shuffle(order);
        }
    }

    fn minibatch<'a>(&self, order: &'a [u32], done: usize) -> &'a [u32] {
        &order[part(self.samples, self.minibatches, done % self.minibatches)]
    }

    /// The share of `samples` in the gradient of a minibatch of `size` rows.
    fn differentiate(
        &self,
        scratch: &mut Scratch,
        weights: &[f32],
        samples: Samples<'_>,
        size: usize,
        steps: u64,
        gradient: &mut Gradient,
    ) {
        let scalars = [&self.settings.clip, &self.settings.entropy_weight].map(|schedule| schedule.at(steps) as f32);
        gradient.slopes.clear();
        gradient.slopes.resize(weights.len(), 0.0);
        let totals = scratch.loss.backward(weights, samples.scalars(&scalars), 1.0 / size as f32, &mut gradient.slopes);
        gradient.diagnostics = std::array::from_fn(|index| totals[1 + index] / size as f32);
    }

    /// One step of Adam, with a whole minibatch's gradient.
    fn descend(&self, learner: &mut Learner, gradient: &mut Gradient, progress: &Progress) -> Result<()> {
        let norm = clip_norm(self.setup.kernels, &mut gradient.slopes, self.settings.max_grad_norm as f32);
        if !norm.is_finite() {
            return Err(Error::failure(format!(
                "the gradient's norm is {norm} in iteration {}",
                progress.iterations + 1
            ))
            .help("training has diverged: lower the learning rate, or turn the normalisers on"));
        }
        let rate = self.settings.learning_rate.at(progress.steps);
        learner.adam.step(self.setup.kernels, learner.weights.make_mut(), &gradient.slopes, rate);
        learner.done += 1;
        for (sum, value) in learner.sums.iter_mut().zip(gradient.diagnostics.into_iter().chain([norm])) {
            *sum += f64::from(value);
        }
        Ok(())
    }
}
