//! The rollout job, which plays the present policy with exploration in some of the trial's environments.

use rollgrid_common::{Control, Purpose, Result, Shared, Stream};
use rollgrid_envs::{Env, Step};
use rollgrid_nn::{Inference, Mlp, Samples};
use serde::{Deserialize, Serialize};

use super::agents::AgentView;
use super::d3pg::make_n_step;
use super::method::{ExplorationContext, OffPolicyMethod};
use super::sample::Fields;
use super::settings::OffPolicySettings;
use crate::jobs::TrialSetup;
use crate::normaliser::ObservationScaler;
use crate::rollout::{EnvState, RolloutEnd, RolloutEnvs};

/// The input of a rollout job.
#[derive(Serialize, Deserialize)]
pub(crate) struct RolloutJob {
    /// Only the networks that act are sent.
    pub(super) weights: Shared<Vec<f32>>,
    pub(super) scaler: ObservationScaler,
    pub(super) iteration: u64,
    pub(super) env_steps: u64,
    pub(super) envs: Vec<EnvState>,
    /// Each environment has its [`ExplorationContext::state`] here, in turn.
    pub(super) exploration: Vec<f32>,
}

/// The output of a rollout job. Everything in it is ordered by environment, and then by step.
#[derive(Serialize, Deserialize)]
pub(crate) struct Rollout {
    /// These rows are ready for the replay buffer.
    pub(super) transitions: Vec<f32>,
    pub(super) rewards: Vec<StepReward>,
    pub(super) exploration: Vec<f32>,
    pub(super) end: RolloutEnd,
}

/// The team's reward for a single step, which is what the reward normaliser measures.
#[derive(Serialize, Deserialize)]
pub(super) struct StepReward {
    pub reward: f32,
    pub ends_episode: bool,
}

/// Runs one rollout job.
pub(super) struct Collector<'a, M> {
    pub method: &'a M,
    pub setup: &'a TrialSetup,
    pub agents: &'a [AgentView],
    pub fields: &'a Fields,
    /// One draw of the acting networks' noise has this many numbers.
    pub weight_noise_size: usize,
}

/// What a job has recorded so far, and the state of its exploration.
struct Recording {
    transitions: Vec<f32>,
    /// Each transition has the result of its own step here.
    steps: Vec<Step>,
    exploration: Vec<f32>,
    action_streams: Vec<Stream>,
    /// This is room for one environment's agent rewards. It is empty if only the team's reward is needed.
    agent_rewards: Vec<f64>,
}

impl<M: OffPolicyMethod> Collector<'_, M> {
    /// `actor` must map a normalised observation to [`OffPolicyMethod::rollout_output`].
    pub fn collect(&self, job: RolloutJob, env: &dyn Env, actor: &mut Inference, control: &Control) -> Result<Rollout> {
        let spaces = &self.setup.spaces;
        let mut envs = RolloutEnvs::restore(env, self.setup.seed, job.envs)?;
        let mut recording = self.start_recording(&envs, job.iteration, job.exploration);
        let mut observations = vec![0.0; envs.len() * spaces.observation];
        let mut env_actions = vec![0.0; envs.len() * spaces.action.width()];

        // All environments share one draw of weight noise a step, so it does not depend on the division into jobs.
        let mut noise_stream = Stream::new(self.setup.seed, Purpose::WeightNoise, job.iteration, 0);
        let mut weight_noise = vec![0.0; self.weight_noise_size];
        actor.set_weights(0, &job.weights);

        for step in 0..self.rollout_steps() {
            control.pulse()?;
            envs.observe(0..envs.len(), &mut observations)?;
            for (env_index, observation) in observations.chunks_exact(spaces.observation).enumerate() {
                let transition = self.transition(&mut recording.transitions, env_index, step);
                transition[self.fields.observation.clone()].copy_from_slice(observation);
            }
            job.scaler.apply(&mut observations, spaces.observation);
            Mlp::draw_noise(&mut weight_noise, &mut noise_stream);
            actor.set_weights(job.weights.len(), &weight_noise);
            let outputs = actor.forward(Samples::new(&observations, spaces.observation));
            self.explore(&mut recording, step, job.env_steps, outputs, &mut env_actions);
            self.step_envs(&mut recording, step, &mut envs, &env_actions)?;
        }
        Ok(self.finish(recording, envs.finish()?))
    }

    fn rollout_steps(&self) -> usize {
        self.method.common_settings().rollout_steps
    }

    fn start_recording(&self, envs: &RolloutEnvs, iteration: u64, exploration: Vec<f32>) -> Recording {
        let transition_count = envs.len() * self.rollout_steps();
        let has_own_rewards = self.agents.iter().any(|agent| agent.reward_index.is_some());
        let agent_reward_count = if has_own_rewards { self.setup.spaces.agents.len() } else { 0 };
        Recording {
            transitions: vec![0.0; transition_count * self.fields.transition_width()],
            steps: vec![Step::default(); transition_count],
            exploration,
            action_streams: envs.action_streams(iteration),
            agent_rewards: vec![0.0; agent_reward_count],
        }
    }

    /// Gives the row of one step of one environment.
    fn transition<'t>(&self, transitions: &'t mut [f32], env_index: usize, step: usize) -> &'t mut [f32] {
        let width = self.fields.transition_width();
        &mut transitions[(env_index * self.rollout_steps() + step) * width..][..width]
    }

    /// Records each environment's exploring action, and writes it to `env_actions` on the environment's scale.
    fn explore(
        &self,
        recording: &mut Recording,
        step: usize,
        env_steps: u64,
        outputs: &[f32],
        env_actions: &mut [f32],
    ) {
        let action_space = &self.setup.spaces.action;
        let stored_width = self.fields.action.len();
        let state_width = self.method.exploration_state_width();
        let outputs = outputs.chunks_exact(outputs.len() / recording.action_streams.len());
        let env_actions = env_actions.chunks_exact_mut(action_space.width());
        for (env_index, (rollout_output, env_action)) in outputs.zip(env_actions).enumerate() {
            let transition = self.transition(&mut recording.transitions, env_index, step);
            let (observations, rest) = transition.split_at_mut(self.fields.action.start);
            let stored_action = &mut rest[..stored_width];
            let context = ExplorationContext {
                observation: &observations[self.fields.observation.clone()],
                rollout_output,
                env_steps,
                is_warming_up: self.method.common_settings().acts_at_random(env_steps),
                state: &mut recording.exploration[env_index * state_width..][..state_width],
                stream: &mut recording.action_streams[env_index],
            };
            self.method.explore(stored_action, env_action, context);
            action_space.scale(env_action);
        }
    }

    /// Takes the actions, and records the rewards and next observations.
    fn step_envs(&self, recording: &mut Recording, step: usize, envs: &mut RolloutEnvs, actions: &[f32]) -> Result<()> {
        let fields = self.fields;
        let state_width = self.method.exploration_state_width();
        envs.step(actions, |envs, env_index, result| {
            recording.steps[env_index * self.rollout_steps() + step] = result;
            if result.is_last() {
                recording.exploration[env_index * state_width..][..state_width].fill(0.0);
            }
            if !recording.agent_rewards.is_empty() {
                envs.agent_rewards(env_index, &mut recording.agent_rewards)?;
            }
            let transition = self.transition(&mut recording.transitions, env_index, step);
            for (reward, agent) in transition[fields.rewards.clone()].iter_mut().zip(self.agents) {
                *reward = agent.reward_index.map_or(result.reward, |index| recording.agent_rewards[index]) as f32;
            }
            envs.observe(env_index..env_index + 1, &mut transition[fields.next_observation.clone()])
        })
    }

    /// Turns the recorded single steps into n-step transitions.
    fn finish(&self, recording: Recording, end: RolloutEnd) -> Rollout {
        let Recording { mut transitions, steps, exploration, .. } = recording;
        let &OffPolicySettings { gamma, n_step, .. } = self.method.common_settings();
        let flags: Vec<_> = self.agents.iter().flat_map(|agent| agent.flags.iter().copied()).collect();
        let rows_by_env = transitions.chunks_exact_mut(self.rollout_steps() * self.fields.transition_width());
        for (rows, steps) in rows_by_env.zip(steps.chunks_exact(self.rollout_steps())) {
            make_n_step(self.fields, &flags, rows, steps, n_step, gamma);
        }
        let rewards = steps.iter().map(|step| StepReward { reward: step.reward as f32, ends_episode: step.is_last() });
        Rollout { transitions, rewards: rewards.collect(), exploration, end }
    }
}
