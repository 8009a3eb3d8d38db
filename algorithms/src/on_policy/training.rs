//! PPO as an [`Algorithm`]: an iteration is one round of rollout jobs, followed by the learner's jobs.
//!
//! With a policy lag, the learner's jobs are those of the previous iteration's samples, and start with the rollouts.

use rollgrid_common::{Control, Error, Purpose, Result, Shared, Spaces, Stream};
use rollgrid_envs::Env;
use serde::{Deserialize, Serialize};

use super::collect::{Collector, Rollout, RolloutJob};
use super::networks::{ActorCritic, Networks};
use super::ppo::{self, FieldMoments, Settings};
use super::sample::{AgentFields, Fields, StepOutcome};
use crate::algorithm::{Algorithm, IterationSummary, mismatched_networks, needs_no_rivals};
use crate::averaging::WeightAverage;
use crate::imitation::{self, Imitation, Student};
use crate::jobs::{Jobs, TrialSetup, unexpected_output};
use crate::learner::{self, Cycle, EpochBatch, Learner, Phase, ResidentState, Told};
use crate::limits::{MAX_NUMBERS, MAX_WEIGHTS, check_size};
use crate::normaliser::Normalisers;
use crate::policy::Policy;
use crate::progress::Progress;
use crate::rollout::EnvState;

/// The parts of a PPO trial that never change.
pub(crate) struct Ppo {
    settings: Settings,
    setup: TrialSetup,
    networks: Networks,
    fields: Fields,
    learner: Learner,
    imitation: Option<Imitation>,
}

/// Everything that a PPO trial needs to go on.
#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    /// These are the networks of the first group of agents, which is the only one unless `per_agent` is set.
    networks: ActorCritic,
    learner: ResidentState<EpochBatch>,
    #[serde(default)]
    average: WeightAverage,
    /// These have the statistics of all features, and those of the first group's rewards.
    normalisers: Normalisers,
    #[serde(default)]
    other_groups: Vec<Group>,
    envs: Vec<EnvState>,
    /// Each environment has the states of its agents' memories here, in turn.
    #[serde(default)]
    memories: Vec<f32>,
    /// With a policy lag, the samples of the latest rollouts wait here for the next iteration. They have their advantages.
    #[serde(default)]
    waiting_rows: Option<Shared<Vec<f32>>>,
    /// No checkpoint falls within an iteration.
    #[serde(skip)]
    cycle: Cycle<EpochBatch, Rollout>,
    /// This is present once the iteration's rollouts are in. It still lacks the learner's diagnostics.
    #[serde(skip)]
    summary: Option<IterationSummary>,
}

impl State {
    fn reward_normalisers(&mut self, group: usize) -> &mut Normalisers {
        if group == 0 { &mut self.normalisers } else { &mut self.other_groups[group - 1].normalisers }
    }
}

/// What is stored of each group of agents after the first.
#[derive(Serialize, Deserialize)]
struct Group {
    networks: ActorCritic,
    /// These have only the statistics of its rewards.
    normalisers: Normalisers,
}

/// What another trial with the same networks can start from.
#[derive(Serialize, Deserialize)]
pub(crate) struct WarmStart {
    networks: ActorCritic,
    weights: Vec<f32>,
    normalisers: Normalisers,
    #[serde(default)]
    other_groups: Vec<Group>,
}

/// The working memory of both kinds of job.
pub(crate) struct Scratch {
    collector: Collector,
    learner: learner::Scratch<EpochBatch>,
}

impl Algorithm for Ppo {
    const ID: &'static str = "ppo";
    type Settings = Settings;
    type State = State;
    type Job = Phase<RolloutJob, learner::Job<EpochBatch>>;
    type Output = Phase<Rollout, learner::Output>;
    type Scratch = Scratch;
    type WarmStart = WarmStart;

    fn needs(settings: &Settings, spaces: &Spaces) -> Option<&'static str> {
        if settings.per_agent {
            spaces.agents.is_empty().then_some("an environment with several agents")
        } else {
            needs_no_rivals(spaces)
        }
    }

    fn new(settings: Settings, setup: TrialSetup) -> Result<Self> {
        let networks = settings.networks(&setup.spaces)?;
        let fields = Fields::new(&setup.spaces, &networks);
        let sample_count = settings.envs * settings.rollout_steps;
        // A sample takes a row, and a place in the order of each epoch.
        let batch_numbers = sample_count * (fields.width + settings.epochs);
        check_size("algorithm.hidden", "weights", networks.weight_count() as u64, MAX_WEIGHTS)?;
        check_size("algorithm.rollout_steps", "numbers in an iteration", batch_numbers as u64, MAX_NUMBERS)?;
        settings.learning_rate.check("algorithm.learning_rate")?;
        settings.clip.check("algorithm.clip")?;
        settings.entropy_weight.check("algorithm.entropy_weight")?;

        let loss = ppo::loss(&settings, &networks, &fields);
        let learner = Learner::new(&settings.learner, vec![loss], settings.smallest_minibatch(), setup.kernels)?;
        if settings.memory > 0 && settings.learner.demonstrations.is_some() {
            let error = Error::setting("algorithm.memory", "cannot be used with `demonstrations`");
            return Err(error.help("leave one of them out; `env.history` works with demonstrations"));
        }
        let imitation = Imitation::new(&settings.learner, &setup, || {
            let trained = 0..networks.weight_count();
            imitation::loss::compile(&setup.spaces, trained, |graph, step| networks.imitation_loss(graph, step.action))
        })?;
        Ok(Self { settings, setup, networks, fields, learner, imitation })
    }

    fn scratch(&self) -> Scratch {
        let collector = Collector::new(&self.setup, &self.networks, &self.fields, self.settings.rollout_steps);
        Scratch { collector, learner: learner::Scratch::default() }
    }

    fn start(&self, env: &dyn Env) -> Result<State> {
        let weights = self.networks.initial_weights(self.settings.initial_std, self.setup.seed);
        let Networks { agents, groups, .. } = &self.networks;
        // Each member of a group has a running return in each environment.
        let normalisers =
            |features, group: usize| Normalisers::new(features, self.settings.envs * agents.groups[group].len());
        let other_group = |group: usize| Group { networks: groups[group].clone(), normalisers: normalisers(0, group) };
        Ok(State {
            networks: groups[0].clone(),
            learner: ResidentState::new(self.learner.initial_state(weights)),
            average: WeightAverage::default(),
            normalisers: normalisers(agents.features, 0).with_pictures(self.networks.encoder().pictures()),
            other_groups: (1..groups.len()).map(other_group).collect(),
            envs: EnvState::start_training(env, self.setup.seed, self.settings.envs)?,
            memories: vec![0.0; self.settings.envs * self.fields.states.len()],
            waiting_rows: None,
            cycle: Cycle::default(),
            summary: None,
        })
    }

    fn into_warm_start(state: State) -> WarmStart {
        let State { networks, learner, average, normalisers, other_groups, .. } = state;
        WarmStart { networks, weights: average.applied_to(&learner.whole.weights), normalisers, other_groups }
    }

    fn apply_warm_start(&self, state: &mut State, warm_start: WarmStart) -> Result<()> {
        let other_networks = warm_start.other_groups.iter().map(|group| &group.networks);
        if !std::iter::once(&warm_start.networks).chain(other_networks).eq(&self.networks.groups) {
            return Err(mismatched_networks().help(
                "give this run the same settings for their shape: `hidden`, `activation`, `distribution`, `choices`, \
                 `memory`, `convolutions`, `embedding`, `per_agent`, `central_critic` and `share_weights`",
            ));
        }
        state.learner.whole.weights = Shared::new(warm_start.weights);
        state.normalisers.apply_warm_start(warm_start.normalisers);
        for (group, earlier) in state.other_groups.iter_mut().zip(warm_start.other_groups) {
            group.normalisers.apply_warm_start(earlier.normalisers);
        }
        Ok(())
    }

    fn imitation(&self) -> Option<&Imitation> {
        self.imitation.as_ref()
    }

    fn student<'a>(&self, state: &'a mut State) -> Option<Student<'a>> {
        let normalisers = self.settings.normalize_observations.then_some(&mut state.normalisers);
        Some(Student { weights: &mut state.learner.whole.weights, normalisers })
    }

    fn prepare(&self, state: &mut State, progress: &Progress) {
        let waiting_rows = state.waiting_rows.take_if(|_| state.cycle.is_at_start(&state.learner));
        // A trial of a sweep may have inherited its state from one with a lag.
        if let Some(rows) = waiting_rows.filter(|_| self.settings.policy_lag > 0) {
            self.begin_update(state, rows.to_vec(), progress);
        }
    }

    fn is_on_device(&self, state: &State) -> bool {
        !state.learner.is_whole()
    }

    fn fetch_from_device(&self, state: &mut State) {
        state.learner.fetch_whole();
    }

    fn ask(&self, state: &State, progress: &Progress, parallelism: usize) -> Jobs<Self::Job> {
        let width = self.fields.states.len();
        state.cycle.ask(&self.learner, &state.learner, parallelism, |count| {
            Jobs::split(state.envs.len(), count, |env_indices| RolloutJob {
                weights: state.learner.acting_weights().clone(),
                scaler: state.normalisers.scaler(),
                iteration: progress.iterations,
                states: state.memories[env_indices.start * width..env_indices.end * width].to_vec(),
                envs: state.envs[env_indices].to_vec(),
            })
        })
    }

    fn run(&self, job: Self::Job, env: &dyn Env, scratch: &mut Scratch, control: &Control) -> Result<Self::Output> {
        match job {
            Phase::Collect(job) => self.setup.kernels.vectorise(
                #[inline(always)]
                || scratch.collector.collect(job, env, control).map(Phase::Collect),
            ),
            Phase::Learn(job) => self.learner.run(job, &mut scratch.learner, control).map(Phase::Learn),
        }
    }

    fn tell(
        &self,
        state: &mut State,
        progress: &Progress,
        outputs: Vec<Self::Output>,
    ) -> Result<Option<IterationSummary>> {
        if state.cycle.tell(&self.learner, &mut state.learner, outputs)? == Told::Fetch {
            return Ok(None);
        }
        if let Some(rollouts) = state.cycle.take_rollouts() {
            let rollout = rollouts.into_iter().reduce(Rollout::join).unwrap_or_default();
            let rows = self.take_in(state, rollout, progress);
            if self.settings.policy_lag == 0 {
                self.begin_update(state, rows, progress);
            } else {
                state.waiting_rows = Some(Shared::new(rows));
            }
        }
        if state.cycle.is_updating() {
            return Ok(None);
        }
        let log = state.cycle.end().map(|update| update.log).unwrap_or_default();
        state.average.add(state.learner.acting_weights(), self.settings.averaging);
        let mut summary = state.summary.take().ok_or_else(unexpected_output)?;
        summary.diagnostics.extend(self.learner.diagnostics(&log));
        Ok(Some(summary))
    }

    fn policy(&self, state: &State) -> Policy {
        let program = self.networks.policy_program();
        let weights = state.average.applied_to(state.learner.acting_weights());
        Policy::network(&self.setup.spaces, state.normalisers.scaler(), program, &weights)
    }
}

impl Ppo {
    /// Turns an iteration's rollout into samples with advantages, and starts the iteration's summary.
    fn take_in(&self, state: &mut State, rollout: Rollout, progress: &Progress) -> Vec<f32> {
        let Self { settings, fields, .. } = self;
        let Rollout { mut rows, outcomes, states, end } = rollout;
        state.memories = states;
        state.envs = end.envs;
        self.update_normalisers(state, &rows, &outcomes);
        self.setup.kernels.vectorise(
            #[inline(always)]
            || state.normalisers.scaler().apply(&mut rows, fields.width),
        );

        let agents = &self.networks.agents;
        let mut explained_variances = Vec::new();
        for (group, members) in agents.groups.iter().enumerate() {
            let reward_scale = state.reward_normalisers(group).reward_scale();
            explained_variances.extend(self.fill_advantages(members, &mut rows, &outcomes, reward_scale));
        }
        if agents.per_agent {
            ppo::weigh_agents(&agents.all, fields, &mut rows);
        }

        let diagnostics = vec![
            ("learning_rate", settings.learning_rate.at(progress.steps)),
            ("explained_variance", explained_variances.iter().sum::<f64>() / explained_variances.len() as f64),
        ];
        let steps = (outcomes.len() / agents.all.len()) as u64;
        state.summary = Some(IterationSummary { steps, returns: end.returns, diagnostics, stop_reason: None });
        rows
    }

    /// Begins the epochs over some samples. Rollouts need the critics too, so all the weights act.
    fn begin_update(&self, state: &mut State, rows: Vec<f32>, progress: &Progress) {
        let mut stream = Stream::new(self.setup.seed, Purpose::Minibatch, progress.iterations, 0);
        let plan = ppo::plan_update(&self.settings, &self.fields, rows, progress.steps, &mut stream);
        state.cycle.begin_update(&self.learner, &mut state.learner, plan, self.networks.weight_count());
    }

    /// Fills in the advantages and value targets of one group's members. Gives the share of the targets' variance that
    /// its critic explained, unless none of them played.
    fn fill_advantages(
        &self,
        members: &[usize],
        rows: &mut [f32],
        outcomes: &[StepOutcome],
        reward_scale: f32,
    ) -> Option<f64> {
        let Self { settings, fields, .. } = self;
        let rows_by_env = rows.chunks_exact_mut(settings.rollout_steps * fields.width);
        let outcomes_by_env = outcomes.chunks_exact(settings.rollout_steps * fields.agents.len());
        for (env_rows, env_outcomes) in rows_by_env.zip(outcomes_by_env) {
            for &agent in members {
                ppo::estimate_advantages(settings, fields, agent, env_rows, env_outcomes, reward_scale);
            }
        }
        let advantages = self.moments_in_play(members, rows, |own| own.advantage);
        let value_targets = self.moments_in_play(members, rows, |own| own.value_target);
        if settings.normalize_advantages && advantages.count > 1 {
            for &agent in members {
                ppo::standardise_advantages(fields, agent, rows, advantages);
            }
        }
        // An advantage is its value target minus its value, so it is the part that the critic did not explain.
        (advantages.count > 0).then(|| 1.0 - advantages.variance / value_targets.variance)
    }

    /// Measures one field of some agents, over the samples in which they are in play.
    fn moments_in_play(&self, members: &[usize], rows: &[f32], field: fn(&AgentFields) -> usize) -> FieldMoments {
        let mut values = Vec::with_capacity(members.len() * rows.len() / self.fields.width);
        for &index in members {
            let agent = &self.networks.agents.all[index];
            let field = field(&self.fields.agents[index]);
            let played = rows.chunks_exact(self.fields.width).filter(|row| agent.is_in_play(row));
            values.extend(played.map(|row| row[field]));
        }
        FieldMoments::measure(&values)
    }

    fn update_normalisers(&self, state: &mut State, rows: &[f32], outcomes: &[StepOutcome]) {
        let Self { settings, fields, .. } = self;
        let agents = &self.networks.agents;
        if settings.normalize_observations && settings.learner.may_move_scaler() {
            let observed = agents.without_absences(rows, fields.width);
            state.normalisers.add_observations(self.setup.kernels, observed.as_deref().unwrap_or(rows), fields.width);
        }
        if !settings.normalize_rewards {
            return;
        }
        for (index, agent) in agents.all.iter().enumerate() {
            let normalisers = state.reward_normalisers(agent.group);
            for env_index in 0..settings.envs {
                let return_index = agent.member * settings.envs + env_index;
                for sample in env_index * settings.rollout_steps..(env_index + 1) * settings.rollout_steps {
                    let outcome = outcomes[sample * agents.all.len() + index];
                    if agent.is_in_play(&rows[sample * fields.width..]) {
                        normalisers.add_reward(return_index, outcome.reward, outcome.ends_episode, settings.gamma);
                    }
                }
            }
        }
    }
}
