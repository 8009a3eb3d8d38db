//! The rollout job, which plays the present policy in some of the trial's environments.

use rollgrid_common::{Control, Result, Shared, Stream};
use rollgrid_envs::{Env, Step};
use rollgrid_nn::{Inference, Interpreter, Samples};
use serde::{Deserialize, Serialize};

use super::agents::Agents;
use super::networks::Networks;
use super::sample::{Fields, StepOutcome};
use crate::jobs::TrialSetup;
use crate::memory::Memory;
use crate::normaliser::ObservationScaler;
use crate::rollout::{EnvState, RolloutEnd, RolloutEnvs};

/// The input of a rollout job.
#[derive(Serialize, Deserialize)]
pub(crate) struct RolloutJob {
    pub(super) weights: Shared<Vec<f32>>,
    pub(super) scaler: ObservationScaler,
    pub(super) iteration: u64,
    pub(super) envs: Vec<EnvState>,
    /// Each environment has the states of its agents' memories here, in turn.
    pub(super) states: Vec<f32>,
}

/// The output of a rollout job. Samples are ordered by environment and then by step, so those of several jobs join up.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Rollout {
    /// The observations in these are still raw, and the advantages and value targets are not yet filled in.
    pub(super) rows: Vec<f32>,
    /// Each sample has one for each learning agent.
    pub(super) outcomes: Vec<StepOutcome>,
    pub(super) states: Vec<f32>,
    pub(super) end: RolloutEnd,
}

impl Rollout {
    /// Adds the rollout of the job that had the next environments.
    pub(super) fn join(mut self, next: Self) -> Self {
        self.rows.extend(next.rows);
        self.outcomes.extend(next.outcomes);
        self.states.extend(next.states);
        self.end.append(next.end);
        self
    }
}

/// Runs rollout jobs, in buffers that it keeps from one to the next.
///
/// Only the actor is needed step by step. Values and log-probabilities are computed afterwards, in one large batch
/// each. The methods are inlined so that they are compiled for the instruction set of the caller's `vectorise`.
pub(super) struct Collector {
    setup: TrialSetup,
    fields: Fields,
    rollout_steps: usize,
    agents: Agents,
    head_width: usize,
    actor: Inference,
    memory: Memory,
    critic: Interpreter,
    log_probability: Interpreter,
    /// This holds the observation and the states of each sample, and then the next ones that `bootstraps` need.
    critic_inputs: Vec<f32>,
    /// This holds the policy's heads and what was drawn from them, for each sample.
    heads_and_draws: Vec<f32>,
    bootstraps: Vec<Bootstrap>,
    agent_rewards: Vec<f64>,
}

/// An outcome that was cut off by a time limit or by the rollout's end, so that its next value is no sample's value.
struct Bootstrap {
    outcome_index: usize,
    /// This is the place of its next value among the critics' outputs.
    value_index: usize,
}

impl Collector {
    pub fn new(setup: &TrialSetup, networks: &Networks, fields: &Fields, rollout_steps: usize) -> Self {
        Self {
            setup: setup.clone(),
            fields: fields.clone(),
            rollout_steps,
            agents: networks.agents.clone(),
            head_width: networks.head_width(),
            actor: Inference::new(networks.head_program(), setup.kernels),
            memory: Memory::new(0, Vec::new()),
            critic: Interpreter::new(networks.value_program(), setup.kernels),
            log_probability: Interpreter::new(networks.log_probability_program(), setup.kernels),
            critic_inputs: Vec::new(),
            heads_and_draws: Vec::new(),
            bootstraps: Vec::new(),
            agent_rewards: vec![0.0; setup.spaces.agents.len()],
        }
    }

    #[inline(always)]
    pub fn collect(&mut self, job: RolloutJob, env: &dyn Env, control: &Control) -> Result<Rollout> {
        let mut envs = RolloutEnvs::restore(env, self.setup.seed, job.envs)?;
        let mut streams = envs.action_streams(job.iteration);
        let observation_width = self.fields.observation.len();
        let sample_count = envs.len() * self.rollout_steps;
        let mut rows = vec![0.0; sample_count * self.fields.width];
        let mut outcomes = vec![StepOutcome::default(); sample_count * self.agents.all.len()];
        let mut observations = vec![0.0; envs.len() * observation_width];
        let mut actions = vec![0.0; envs.len() * self.setup.spaces.action.width()];
        self.critic_inputs.resize(sample_count * self.input_width(), 0.0);
        self.heads_and_draws.resize(sample_count * self.record_width(), 0.0);
        self.bootstraps.clear();
        self.actor.set_weights(0, &job.weights);
        self.memory = Memory::new(self.fields.states.len(), job.states);

        for step in 0..self.rollout_steps {
            control.pulse()?;
            envs.observe(0..envs.len(), &mut observations)?;
            for (env_index, observation) in observations.chunks_exact(observation_width).enumerate() {
                let sample = env_index * self.rollout_steps + step;
                let row = &mut rows[sample * self.fields.width..];
                row[..observation_width].copy_from_slice(observation);
                if !self.fields.states.is_empty() {
                    row[self.fields.states.clone()].copy_from_slice(self.memory.state(env_index));
                    row[self.fields.continues.start] = f32::from(step > 0 && !envs.has_just_reset(env_index));
                }
            }
            job.scaler.apply(&mut observations, observation_width);
            self.sample_actions(&observations, step, &mut streams, &mut actions);
            self.step_envs(&mut envs, &actions, &observations, step, &mut outcomes)?;
            (0..envs.len()).filter(|&env_index| envs.has_just_reset(env_index)).for_each(|it| self.memory.forget(it));
        }

        self.fill_values(&job.weights, &job.scaler, &mut rows, &mut outcomes);
        self.fill_draws(&mut rows);
        let states = std::mem::replace(&mut self.memory, Memory::new(0, Vec::new())).into_states();
        Ok(Rollout { rows, outcomes, states, end: envs.finish()? })
    }

    /// Counts the fields at the start of a sample that the networks read.
    #[inline(always)]
    fn input_width(&self) -> usize {
        self.fields.states.end
    }

    #[inline(always)]
    fn record_width(&self) -> usize {
        self.head_width + self.fields.draws.len()
    }

    /// Draws an action for each normalised observation, and writes it to `actions` on the environment's scale.
    #[inline(always)]
    fn sample_actions(&mut self, observations: &[f32], step: usize, streams: &mut [Stream], actions: &mut [f32]) {
        let record_width = self.record_width();
        let observation_width = self.fields.observation.len();
        let heads = self.memory.forward(&mut self.actor, observations, observation_width);
        let heads = heads.chunks_exact(self.head_width);
        let actions = actions.chunks_exact_mut(self.setup.spaces.action.width());
        for (env_index, (mut heads, action)) in heads.zip(actions).enumerate() {
            let observation = &observations[env_index * observation_width..];
            let sample = env_index * self.rollout_steps + step;
            let record = &mut self.heads_and_draws[sample * record_width..][..record_width];
            let (recorded_heads, draws) = record.split_at_mut(self.head_width);
            recorded_heads.copy_from_slice(heads);
            for agent in &self.agents.all {
                for factor in &agent.factors {
                    let (head, later_heads) = heads.split_at(factor.head_width());
                    factor.sample(head, observation, &mut streams[env_index], draws, action);
                    heads = later_heads;
                }
            }
            self.setup.spaces.action.scale(action);
        }
    }

    /// Takes the actions that answer `observations`, and records their outcomes, all but the next values.
    #[inline(always)]
    fn step_envs(
        &mut self,
        envs: &mut RolloutEnvs,
        actions: &[f32],
        observations: &[f32],
        step: usize,
        outcomes: &mut [StepOutcome],
    ) -> Result<()> {
        let ends_rollout = step + 1 == self.rollout_steps;
        envs.step(actions, |envs, env_index, result| {
            let sample = env_index * self.rollout_steps + step;
            if self.agents.per_agent {
                let observation = &observations[env_index * self.fields.observation.len()..];
                return self.record_agents(envs, env_index, observation, step, result, outcomes);
            }
            outcomes[sample] =
                StepOutcome { reward: result.reward as f32, next_value: 0.0, ends_episode: result.is_last() };
            if !result.terminated && (result.truncated || ends_rollout) {
                let value_index = self.add_critic_input(envs, env_index)?;
                self.bootstraps.push(Bootstrap { outcome_index: sample, value_index });
            }
            Ok(())
        })
    }

    /// Records each agent's own outcome of the step that one environment has just taken from `observation`.
    fn record_agents(
        &mut self,
        envs: &RolloutEnvs,
        env_index: usize,
        observation: &[f32],
        step: usize,
        result: Step,
        outcomes: &mut [StepOutcome],
    ) -> Result<()> {
        let ends_rollout = step + 1 == self.rollout_steps;
        let sample = env_index * self.rollout_steps + step;
        let agent_count = self.agents.all.len();
        envs.agent_rewards(env_index, &mut self.agent_rewards)?;
        let earlier_bootstraps = self.bootstraps.len();
        let input_index = self.add_critic_input(envs, env_index)?;
        let input_start = input_index * self.input_width();
        let next_observation = &self.critic_inputs[input_start..];
        for (index, agent) in self.agents.all.iter().enumerate() {
            let outcome_index = sample * agent_count + index;
            if !agent.is_in_play(observation) {
                outcomes[outcome_index] = StepOutcome { reward: 0.0, next_value: 0.0, ends_episode: true };
                continue;
            }
            let is_terminated = result.terminated || agent.is_terminated(next_observation);
            let ends_episode = result.is_last() || !agent.is_in_play(next_observation);
            outcomes[outcome_index] =
                StepOutcome { reward: self.agent_rewards[index] as f32, next_value: 0.0, ends_episode };
            if !is_terminated && (ends_episode || ends_rollout) {
                self.bootstraps.push(Bootstrap { outcome_index, value_index: input_index * agent_count + index });
            }
        }
        if self.bootstraps.len() == earlier_bootstraps {
            self.critic_inputs.truncate(input_start);
        }
        Ok(())
    }

    /// Adds an environment's present observation and states to the critics' inputs, and gives their index among them.
    #[inline(always)]
    fn add_critic_input(&mut self, envs: &RolloutEnvs, env_index: usize) -> Result<usize> {
        let observation_width = self.fields.observation.len();
        let start = self.critic_inputs.len();
        self.critic_inputs.resize(start + observation_width, 0.0);
        envs.observe(env_index..env_index + 1, &mut self.critic_inputs[start..])?;
        self.critic_inputs.extend(self.memory.state(env_index));
        Ok(start / self.input_width())
    }

    /// Runs the critics, and fills in each sample's values and next values.
    #[inline(always)]
    fn fill_values(
        &mut self,
        weights: &[f32],
        scaler: &ObservationScaler,
        rows: &mut [f32],
        outcomes: &mut [StepOutcome],
    ) {
        let fields = &self.fields;
        let input_width = self.input_width();
        let inputs = self.critic_inputs.chunks_exact_mut(input_width);
        for (input, row) in inputs.zip(rows.chunks_exact(fields.width)) {
            input.copy_from_slice(&row[..input_width]);
        }
        scaler.apply(&mut self.critic_inputs, input_width);
        let values = self.critic.forward(weights, Samples::new(&self.critic_inputs, input_width));
        let agent_count = fields.agents.len();
        for (agent, own) in fields.agents.iter().enumerate() {
            for (sample, row) in rows.chunks_exact_mut(fields.width).enumerate() {
                let index = sample * agent_count + agent;
                row[own.value] = values[index];
                if !outcomes[index].ends_episode {
                    outcomes[index].next_value = values[index + agent_count];
                }
            }
        }
        // This also corrects each environment's last sample, which has just been given another environment's value.
        for bootstrap in &self.bootstraps {
            outcomes[bootstrap.outcome_index].next_value = values[bootstrap.value_index];
        }
    }

    /// Fills in each sample's draws, and the log-probability of each agent's.
    #[inline(always)]
    fn fill_draws(&mut self, rows: &mut [f32]) {
        let fields = &self.fields;
        let record_width = self.record_width();
        let log_probabilities = self.log_probability.forward(&[], Samples::new(&self.heads_and_draws, record_width));
        let records = self.heads_and_draws.chunks_exact(record_width);
        for (sample, (row, record)) in rows.chunks_exact_mut(fields.width).zip(records).enumerate() {
            row[fields.draws.clone()].copy_from_slice(&record[self.head_width..]);
            for (agent, own) in fields.agents.iter().enumerate() {
                row[own.log_probability] = log_probabilities[sample * fields.agents.len() + agent];
            }
        }
    }
}
