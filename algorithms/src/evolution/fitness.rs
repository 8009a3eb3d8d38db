//! Plays candidates' episodes, and scores them.

use rollgrid_common::{Control, Result};
use rollgrid_envs::{Env, EnvSnapshot, Step};
use serde::{Deserialize, Serialize};

use crate::episodic::check_whole_episode;
use crate::evaluation::play_until;
use crate::jobs::TrialSetup;
use crate::normaliser::{Moments, ObservationScaler};
use crate::policy::{Actor, PolicyModel};

/// Candidates with few episodes play side by side, up to this many episodes. One message then steps them all in Python.
const SIDE_BY_SIDE_IN_PYTHON: usize = 16;
/// A native environment takes more. The CPU then starts on one candidate's network while it finishes another's.
const SIDE_BY_SIDE: usize = 64;

/// How a candidate's episodes are played. Validation episodes have the default.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct EpisodeRules {
    pub horizon: Option<u64>,
    pub measures_observations: bool,
}

/// A score says how one candidate did on its episodes, and how many steps they took in all.
#[derive(Serialize, Deserialize)]
pub(crate) struct Score {
    pub mean_return: f64,
    pub steps: u64,
    /// Whether the horizon cut one of them, or one that was played beside them.
    pub was_cut: bool,
    pub observations: Option<Moments>,
}

/// Lets candidates play one episode from each of `starts`.
pub(super) struct Scorer<'a> {
    pub setup: &'a TrialSetup,
    pub env: &'a dyn Env,
    pub starts: &'a [EnvSnapshot],
    pub scaler: &'a ObservationScaler,
    pub rules: EpisodeRules,
    pub control: &'a Control,
}

impl Scorer<'_> {
    /// Scores each of `models`. `design_of` gives the environment's design that goes with one.
    pub fn score_all(
        &self,
        models: impl Iterator<Item = PolicyModel>,
        design_of: impl Fn(&PolicyModel) -> Vec<f64>,
    ) -> Result<Vec<Score>> {
        // Environments that step together have one design.
        let most = if self.env.code().is_some() { SIDE_BY_SIDE_IN_PYTHON } else { SIDE_BY_SIDE };
        let room = if self.setup.spaces.design.is_empty() { most.min(self.env.capacity().batch) } else { 0 };
        let group_size = (room / self.starts.len()).max(1);
        let mut models = models.peekable();
        let mut scores = Vec::new();
        while models.peek().is_some() {
            let group: Vec<_> = models.by_ref().take(group_size).collect();
            scores.extend(self.score_group(&group, &design_of(&group[0]))?);
        }
        Ok(scores)
    }

    fn score_group(&self, models: &[PolicyModel], design: &[f64]) -> Result<Vec<Score>> {
        let new_score = |_| Score {
            mean_return: 0.0,
            steps: 0,
            was_cut: false,
            observations: self.rules.measures_observations.then(|| Moments::new(self.setup.spaces.features())),
        };
        let mut scores: Vec<_> = models.iter().map(new_score).collect();
        for starts in self.starts.chunks(self.env.capacity().batch) {
            self.play(models, design, starts, &mut scores)?;
        }
        for score in &mut scores {
            score.mean_return /= self.starts.len() as f64;
        }
        Ok(scores)
    }

    /// Plays `starts` with each model, and adds the returns and all else to its score.
    fn play(&self, models: &[PolicyModel], design: &[f64], starts: &[EnvSnapshot], scores: &mut [Score]) -> Result<()> {
        let TrialSetup { spaces, kernels, .. } = self.setup;
        let episodes = starts.len();
        let all_starts: Vec<_> = starts.iter().cycle().take(models.len() * episodes).cloned().collect();
        let mut envs = self.env.restore(&all_starts)?;
        envs.redesign(design)?;
        let mut actors: Vec<_> = models.iter().map(|model| Actor::new(spaces, self.scaler, model, *kernels)).collect();

        let act = |observations: &mut [f32], actions: &mut [f32], last_steps: &[Step]| {
            let observations = observations.chunks_exact_mut(episodes * spaces.observation);
            let actions = actions.chunks_exact_mut(episodes * spaces.action.width());
            for (index, (observations, actions)) in observations.zip(actions).enumerate() {
                let last_steps = &last_steps[index * episodes..][..episodes];
                if last_steps.iter().all(Step::is_last) {
                    continue;
                }
                if let Some(moments) = &mut scores[index].observations {
                    let rows = observations.chunks_exact(spaces.observation).zip(last_steps);
                    rows.filter(|(_, step)| !step.is_last()).for_each(|(observation, _)| moments.add(observation));
                }
                actors[index].act(observations, actions);
            }
        };
        let is_at_horizon = |steps| self.rules.horizon == Some(steps);
        let was_cut = play_until(&is_at_horizon, act, spaces, &mut *envs, all_starts.len(), self.control)?;

        for env_index in 0..all_starts.len() {
            check_whole_episode(&*envs, env_index)?;
            let score = &mut scores[env_index / episodes];
            score.mean_return += envs.episode_return(env_index);
            score.steps += envs.episode_length(env_index);
            score.was_cut |= was_cut;
        }
        Ok(())
    }
}
