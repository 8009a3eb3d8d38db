//! The steps of an iteration: its rollout jobs, what their results feed, and the updates that are due.

use rollgrid_common::{Purpose, Shared, Stream};
use rollgrid_nn::{UpdateLog, UpdateOp};

use super::{OffPolicy, State};
use crate::algorithm::IterationSummary;
use crate::jobs::Jobs;
use crate::learner::UpdatePlan;
use crate::off_policy::collect::{Collector, RolloutJob};
use crate::off_policy::critics::ACTOR_LOSS;
use crate::off_policy::method::{OffPolicyMethod, UpdateContext};
use crate::off_policy::replay_batch::Preprocessing;
use crate::progress::Progress;

impl<M: OffPolicyMethod> OffPolicy<M> {
    pub(super) fn has_lag(&self) -> bool {
        self.method.common_settings().policy_lag > 0
    }

    pub(super) fn rollout_jobs(
        &self,
        state: &State<M::Architecture>,
        progress: &Progress,
        parallelism: usize,
    ) -> Jobs<RolloutJob> {
        let acting_weights = Shared::new(state.learner.acting_weights()[..self.layout.acting_size].to_vec());
        let state_width = self.method.exploration_state_width();
        Jobs::split(state.envs.len(), parallelism, |env_indices| {
            let state_range = env_indices.start * state_width..env_indices.end * state_width;
            RolloutJob {
                weights: acting_weights.clone(),
                scaler: state.normalisers.scaler(),
                iteration: progress.iterations,
                env_steps: progress.steps,
                envs: state.envs[env_indices].to_vec(),
                exploration: state.exploration[state_range].to_vec(),
            }
        })
    }

    pub(super) fn collector(&self) -> Collector<'_, M> {
        let Self { method, setup, agents, fields, layout, .. } = self;
        Collector { method, setup, agents, fields, weight_noise_size: layout.noise_size }
    }

    pub(super) fn steps_per_iteration(&self, state: &State<M::Architecture>) -> u64 {
        (state.envs.len() * self.method.common_settings().rollout_steps) as u64
    }

    /// Feeds the replay buffer and the normalisers. Says whether there were any rollouts to feed them with.
    pub(super) fn store_rollouts(&self, state: &mut State<M::Architecture>) -> bool {
        let Some(rollouts) = state.cycle.take_rollouts() else { return false };
        let settings = self.method.common_settings();
        state.envs.clear();
        state.exploration.clear();
        for rollout in rollouts {
            if settings.normalize_observations && settings.learner.may_move_scaler() {
                let row_width = self.fields.transition_width();
                state.normalisers.add_observations(self.setup.kernels, &rollout.transitions, row_width);
            }
            if settings.normalize_rewards {
                let first_env_index = state.envs.len();
                for (env_index, steps) in (first_env_index..).zip(rollout.rewards.chunks_exact(settings.rollout_steps))
                {
                    for step in steps {
                        state.normalisers.add_reward(env_index, step.reward, step.ends_episode, settings.gamma);
                    }
                }
            }
            state.replay.append(&rollout.transitions);
            state.envs.extend(rollout.end.envs);
            state.exploration.extend(rollout.exploration);
            state.returns.extend(rollout.end.returns);
        }
        true
    }

    /// Begins the updates that are due once replay has been given `stored_steps` steps, if any are.
    ///
    /// All their minibatches are drawn at once, so that they reach a device together.
    pub(super) fn begin_updates(&self, state: &mut State<M::Architecture>, progress: &Progress, stored_steps: u64) {
        let settings = self.method.common_settings();
        let env_steps = progress.steps;
        let steps_since_warmup = stored_steps.saturating_sub(settings.warmup_steps);
        let updates_wanted = (steps_since_warmup as f64 * settings.updates_per_step) as u64;
        let updates_due = updates_wanted.saturating_sub(state.updates) as usize;
        if updates_due == 0 {
            return;
        }

        let preprocessing = Preprocessing {
            fields: self.fields.clone(),
            scaler: state.normalisers.scaler(),
            reward_scale: state.normalisers.reward_scale(),
        };
        let beta = self.method.priority_exponents(env_steps).unwrap_or_default().beta;
        let replay_stream = Stream::new(self.setup.seed, Purpose::Replay, progress.iterations, 0);
        let batch = state.replay.sample(updates_due * settings.minibatch, beta, preprocessing, replay_stream);

        let mut noise_stream = Stream::new(self.setup.seed, Purpose::WeightNoise, progress.iterations, 1);
        let mut ops = Vec::new();
        for index in 0..updates_due {
            state.updates += 1;
            ops.extend(self.layout.resample_noise(&mut noise_stream));
            let minibatch = index * settings.minibatch..(index + 1) * settings.minibatch;
            let context = UpdateContext { number: state.updates, env_steps, minibatch, settings, layout: &self.layout };
            self.method.update(&context, &mut ops);
        }
        if settings.learner.is_actor_held(env_steps) {
            ops.retain(|op| !matches!(op, UpdateOp::GradientStep(step) if step.loss_index == ACTOR_LOSS));
        }
        state.cycle.begin_update(&self.learner, &mut state.learner, UpdatePlan { batch, ops }, self.layout.acting_size);
    }

    pub(super) fn summary(
        &self,
        state: &mut State<M::Architecture>,
        progress: &Progress,
        log: &UpdateLog,
    ) -> IterationSummary {
        let returns = std::mem::take(&mut state.returns);
        let mut diagnostics = self.learner.diagnostics(log);
        diagnostics.push(("updates", state.updates as f64));
        diagnostics.push(("learning_rate", self.method.common_settings().learning_rate.at(progress.steps)));
        IterationSummary { steps: self.steps_per_iteration(state), returns, diagnostics, stop_reason: None }
    }
}
