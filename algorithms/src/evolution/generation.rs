//! Runs the generations of a [`Search`] as rounds of jobs.
//!
//! A generation is two rounds. First every candidate plays the same training episodes, and the search is told their
//! mean returns as their fitness. Then its elite plays the validation episodes. The elite that has done best there is
//! the champion, and is the trial's policy; the final evaluation has episodes of its own. With a
//! `validation_interval`, most generations have only the first round.

use rollgrid_common::{Control, Result, Spaces};
use rollgrid_envs::{Env, EnvSnapshot, Episode, Split};
use serde::{Deserialize, Serialize};

use super::fitness::{EpisodeRules, Score, Scorer};
use super::horizon::Horizon;
use super::search::{Search, SearchReport};
use super::stall::StallWatch;
use crate::algorithm::{Algorithm, IterationSummary, needs_no_rivals};
use crate::jobs::{Jobs, TrialSetup};
use crate::normaliser::{Moments, ObservationScaler};
use crate::policy::{Policy, PolicyModel};
use crate::progress::Progress;
use crate::progress::RECENT_EPISODES;
use crate::rollout::observe_random_play;

const DEFAULT_VALIDATION_EPISODES: usize = 32;

/// This makes an [`Algorithm`] of a [`Search`]. One iteration is one generation.
pub(crate) struct Evolution<S> {
    search: S,
    setup: TrialSetup,
}

/// This holds all that changes during training. `S` is the search's own state, and `C` its kind of candidate.
#[derive(Serialize, Deserialize)]
pub(crate) struct State<S, C> {
    search: S,
    /// This is the champion's, and also the candidates' unless there are `moments`.
    scaler: ObservationScaler,
    /// These are the moments of all observations so far, if the normaliser is updated.
    #[serde(default)]
    moments: Option<Moments>,
    #[serde(default)]
    horizon: Option<Horizon>,
    #[serde(default)]
    stall_watch: StallWatch,
    /// This counts the present search's generations in which the horizon cut no episode.
    #[serde(default)]
    whole_generations: u64,
    champion: C,
    /// This is the champion's mean return on the validation episodes, once it has played them.
    best_validation_return: Option<f64>,
    /// This is present only between a generation's two rounds, where no checkpoint falls.
    #[serde(skip, default = "Option::default")]
    pending: Option<PendingValidation<C>>,
}

/// A generation waits in this form while its elite is validated.
struct PendingValidation<C> {
    elite: C,
    summary: IterationSummary,
}

/// A warm start searches around another run's champion, and scales observations as that run did.
#[derive(Serialize, Deserialize)]
pub(crate) struct WarmStart<C> {
    champion: C,
    scaler: ObservationScaler,
}

/// A job plays either the training episodes with some candidates, or the validation episodes with the elite.
#[derive(Serialize, Deserialize)]
pub(crate) enum Job<P> {
    Evaluate { subpopulation: P, scaler: ObservationScaler, generation: u64, episodes: usize, rules: EpisodeRules },
    Validate { model: PolicyModel, scaler: ObservationScaler },
}

impl<S: Search> Algorithm for Evolution<S> {
    const ID: &'static str = S::ID;
    type Settings = S::Settings;
    type State = State<S::State, S::Candidate>;
    type Job = Job<S::Subpopulation>;
    type Output = Vec<Score>;
    type Scratch = ();
    type WarmStart = WarmStart<S::Candidate>;

    fn needs(settings: &S::Settings, spaces: &Spaces) -> Option<&'static str> {
        needs_no_rivals(spaces).or(S::needs(settings, spaces))
    }

    fn new(settings: S::Settings, setup: TrialSetup) -> Result<Self> {
        Ok(Self { search: S::new(settings, &setup)?, setup })
    }

    fn scratch(&self) {}

    fn start(&self, env: &dyn Env) -> Result<Self::State> {
        let settings = self.search.fitness_settings();
        let mut moments = Moments::new(self.setup.spaces.features());
        let mut horizon = None;
        if settings.normalize_observations || settings.horizon_growth > 0.0 {
            let random_length = observe_random_play(env, self.setup.seed, |observation| {
                if settings.normalize_observations {
                    moments.add(observation);
                }
            })?;
            horizon = random_length.filter(|_| settings.horizon_growth > 0.0).map(Horizon::new);
        }
        let search = self.search.start();
        Ok(State {
            champion: self.search.initial_champion(&search),
            search,
            scaler: moments.scaler(),
            moments: (settings.normalize_observations && settings.update_normalizer).then_some(moments),
            horizon,
            stall_watch: StallWatch::default(),
            whole_generations: 0,
            best_validation_return: None,
            pending: None,
        })
    }

    fn into_warm_start(state: Self::State) -> Self::WarmStart {
        WarmStart { champion: state.champion, scaler: state.scaler }
    }

    fn apply_warm_start(&self, state: &mut Self::State, warm_start: Self::WarmStart) -> Result<()> {
        state.search = self.search.start_from(&warm_start.champion)?;
        state.champion = warm_start.champion;
        state.scaler = warm_start.scaler;
        state.moments = None;
        Ok(())
    }

    fn ask(&self, state: &Self::State, progress: &Progress, parallelism: usize) -> Jobs<Self::Job> {
        if let Some(pending) = &state.pending {
            let validate =
                |_| Job::Validate { model: self.search.model(&pending.elite), scaler: state.candidate_scaler() };
            return Jobs::split(1, 1, validate);
        }
        let generation = progress.iterations;
        let scaler = state.candidate_scaler();
        let rules =
            EpisodeRules { horizon: state.horizon.map(Horizon::steps), measures_observations: state.moments.is_some() };
        Jobs::split(self.search.population_size(&state.search), parallelism, |candidates| Job::Evaluate {
            subpopulation: self.search.ask(&state.search, generation, candidates),
            scaler: scaler.clone(),
            generation,
            episodes: self.episodes(state),
            rules,
        })
    }

    fn run(&self, job: Self::Job, env: &dyn Env, (): &mut (), control: &Control) -> Result<Vec<Score>> {
        let setup = &self.setup;
        let design_of = |model: &PolicyModel| self.search.design(model);
        match job {
            Job::Evaluate { subpopulation, scaler, generation, episodes, rules } => {
                let starts = &self.training_starts(env, generation, episodes)?;
                let scorer = Scorer { setup, env, starts, scaler: &scaler, rules, control };
                scorer.score_all(self.search.models(subpopulation), design_of)
            }
            Job::Validate { model, scaler } => {
                let starts = &self.validation_starts(env)?;
                let scorer = Scorer { setup, env, starts, scaler: &scaler, rules: EpisodeRules::default(), control };
                scorer.score_all(std::iter::once(model), design_of)
            }
        }
    }

    fn tell(
        &self,
        state: &mut Self::State,
        progress: &Progress,
        outputs: Vec<Vec<Score>>,
    ) -> Result<Option<IterationSummary>> {
        let scores: Vec<Score> = outputs.into_iter().flatten().collect();
        let generation = progress.iterations;
        if let Some(PendingValidation { elite, summary }) = state.pending.take() {
            let validation_return = best_return(&scores);
            state.challenge_champion(elite, validation_return);
            return Ok(Some(self.finish_generation(state, generation, summary, Some(validation_return))));
        }
        let pending = self.update_search(state, generation, &scores);
        // What is learned after the last validation is lost, so that must be a small part of any run.
        let interval = (generation / 10).clamp(1, self.search.fitness_settings().validation_interval);
        if (generation + 1).is_multiple_of(interval) || pending.summary.stop_reason.is_some() {
            state.pending = Some(pending);
            return Ok(None);
        }
        Ok(Some(self.finish_generation(state, generation, pending.summary, None)))
    }

    fn policy(&self, state: &Self::State) -> Policy {
        let model = self.search.model(&state.champion);
        let design = self.search.design(&model);
        Policy { spaces: self.setup.spaces.clone(), scaler: state.scaler.clone(), model, design }
    }
}

impl<S: Search> Evolution<S> {
    /// Counts the episodes that each candidate of the present generation plays.
    fn episodes(&self, state: &State<S::State, S::Candidate>) -> usize {
        let settings = self.search.fitness_settings();
        settings.episodes + (settings.episode_growth * state.whole_generations as f64) as usize
    }

    /// Starts the episodes that all of a generation's candidates play.
    fn training_starts(&self, env: &dyn Env, generation: u64, count: usize) -> Result<Vec<EnvSnapshot>> {
        (0..count as u64).map(|index| env.start(Episode::training(self.setup.seed, index, generation))).collect()
    }

    /// Starts the episodes that the elite of every generation plays.
    fn validation_starts(&self, env: &dyn Env) -> Result<Vec<EnvSnapshot>> {
        let default_count = env.held_out_episodes(Split::Validation).min(DEFAULT_VALIDATION_EPISODES);
        let count = self.search.fitness_settings().validation_episodes.unwrap_or(default_count);
        (0..count as u64).map(|index| env.start(Episode::held_out(Split::Validation, index))).collect()
    }

    /// Ends a generation's first round, by telling the search the fitness of its population.
    fn update_search(
        &self,
        state: &mut State<S::State, S::Candidate>,
        generation: u64,
        scores: &[Score],
    ) -> PendingValidation<S::Candidate> {
        let fitness: Vec<f64> = scores.iter().map(|score| score.mean_return).collect();
        let episodes = fitness.len() * self.episodes(state);
        let SearchReport { elite, mut diagnostics, stop_reason } =
            self.search.tell(&mut state.search, generation, &fitness);
        if let Some(moments) = &mut state.moments {
            scores.iter().flat_map(|score| &score.observations).for_each(|observations| moments.merge(observations));
        }
        if let Some(horizon) = state.horizon.as_mut().filter(|_| scores.iter().any(|score| score.was_cut)) {
            horizon.grow(self.search.fitness_settings().horizon_growth, &fitness);
            // A search cannot be expected to gain on whole episodes while it trains on parts of them.
            state.stall_watch.excuse();
        } else {
            state.whole_generations += 1;
        }
        let mean_fitness = fitness.iter().sum::<f64>() / fitness.len() as f64;
        diagnostics.push(("mean_fitness", mean_fitness));
        diagnostics.push(("best_fitness", best_return(scores)));
        // Candidates are in no random order, so the latest episodes would be a poor sample: each counts at the mean.
        let returns = vec![mean_fitness; episodes.min(RECENT_EPISODES)];
        let steps = scores.iter().map(|score| score.steps).sum();
        PendingValidation { elite, summary: IterationSummary { steps, returns, diagnostics, stop_reason } }
    }

    /// Ends a generation, after its validation if it had one. A search that has stalled starts again.
    fn finish_generation(
        &self,
        state: &mut State<S::State, S::Candidate>,
        generation: u64,
        mut summary: IterationSummary,
        validation_return: Option<f64>,
    ) -> IterationSummary {
        summary.diagnostics.push(("validation_return", validation_return.unwrap_or(f64::NAN)));
        summary.diagnostics.push(("champion_return", state.best_validation_return.unwrap_or(f64::NAN)));
        state.stall_watch.add(validation_return);
        if self.search.patience().is_some_and(|patience| state.stall_watch.has_stalled(patience, generation + 1)) {
            state.search = self.search.restart(generation + 1);
            state.stall_watch = StallWatch::default();
            state.whole_generations = 0;
            state.horizon.iter_mut().for_each(Horizon::reset);
        }
        summary
    }
}

impl<S, C> State<S, C> {
    fn candidate_scaler(&self) -> ObservationScaler {
        self.moments.as_ref().map_or_else(|| self.scaler.clone(), Moments::scaler)
    }

    /// The elite becomes the champion unless an earlier one did better.
    fn challenge_champion(&mut self, elite: C, validation_return: f64) {
        // On a tie the later one wins, since it has been through more training.
        if self.best_validation_return.is_none_or(|best| validation_return >= best) {
            self.champion = elite;
            self.scaler = self.candidate_scaler();
            self.best_validation_return = Some(validation_return);
        }
    }
}

fn best_return(scores: &[Score]) -> f64 {
    scores.iter().map(|score| score.mean_return).fold(f64::NEG_INFINITY, f64::max)
}
