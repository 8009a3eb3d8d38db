//! An [`EpisodicMethod`] as an [`Algorithm`]: an iteration is one round of episodes, followed by the learner's jobs.

use rollgrid_common::{Control, Result, Shared, Spaces};
use rollgrid_envs::Env;
use rollgrid_nn::{Inference, Program};
use serde::{Deserialize, Serialize};

use super::collect::{Collector, EpisodesJob, Trajectory};
use super::method::EpisodicMethod;
use crate::algorithm::{Algorithm, IterationSummary, mismatched_networks, needs_no_rivals};
use crate::imitation::{Imitation, Student};
use crate::jobs::{Jobs, TrialSetup};
use crate::learner::{self, EpochBatch, LearnerState, Phase, PlanProgress};
use crate::normaliser::Moments;
use crate::policy::Policy;
use crate::progress::Progress;

/// The first parameters of a learned design are reported under these names.
const DESIGN_DIAGNOSTICS: [&str; 5] = ["design_0", "design_1", "design_2", "design_3", "design_4"];

/// The parts of an episodic trial that never change.
pub(crate) struct Episodic<M> {
    pub(super) method: M,
    setup: TrialSetup,
    imitation: Option<Imitation>,
}

/// Everything that an episodic trial needs to go on.
#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    /// This is the method's head program, which a warm start must share.
    architecture: Program,
    pub(super) learner: LearnerState,
    /// This is present from an iteration's episodes to its end, and no checkpoint falls in between.
    #[serde(skip)]
    learning: Option<Learning>,
}

/// An iteration whose episodes are in, and whose update is under way.
struct Learning {
    update: PlanProgress<EpochBatch>,
    /// The episodes took this many steps in all.
    steps: u64,
    returns: Vec<f64>,
}

/// What another trial with the same architecture can start from.
#[derive(Serialize, Deserialize)]
pub(crate) struct WarmStart {
    architecture: Program,
    weights: Vec<f32>,
}

/// The working memory of both kinds of job.
pub(crate) struct Scratch {
    actor: Inference,
    learner: learner::Scratch<EpochBatch>,
}

impl<M: EpisodicMethod> Algorithm for Episodic<M> {
    const ID: &'static str = M::ID;
    type Settings = M::Settings;
    type State = State;
    type Job = Phase<EpisodesJob, learner::Job<EpochBatch>>;
    type Output = Phase<Vec<Trajectory>, learner::Output>;
    type Scratch = Scratch;
    type WarmStart = WarmStart;

    fn needs(settings: &M::Settings, spaces: &Spaces) -> Option<&'static str> {
        needs_no_rivals(spaces).or(M::needs(settings, spaces))
    }

    fn new(settings: M::Settings, setup: TrialSetup) -> Result<Self> {
        let method = M::new(settings, &setup)?;
        let imitation = Imitation::new(method.learner_settings(), &setup, || method.imitation_loss())?;
        Ok(Self { method, setup, imitation })
    }

    fn scratch(&self) -> Scratch {
        let actor = Inference::new(self.method.head_program(), self.setup.kernels);
        Scratch { actor, learner: learner::Scratch::default() }
    }

    fn start(&self, env: &dyn Env) -> Result<State> {
        let weights = self.method.initial_weights(env)?;
        let learner = self.method.learner().initial_state(weights);
        Ok(State { architecture: self.method.head_program(), learner, learning: None })
    }

    fn into_warm_start(state: State) -> WarmStart {
        WarmStart { architecture: state.architecture, weights: state.learner.weights.to_vec() }
    }

    fn apply_warm_start(&self, state: &mut State, warm_start: WarmStart) -> Result<()> {
        // A learned design adds weights that the program does not read, so their count is compared too.
        if warm_start.architecture != state.architecture || warm_start.weights.len() != state.learner.weights.len() {
            return Err(mismatched_networks());
        }
        state.learner.weights = Shared::new(warm_start.weights);
        Ok(())
    }

    fn imitation(&self) -> Option<&Imitation> {
        self.imitation.as_ref()
    }

    fn student<'a>(&self, state: &'a mut State) -> Option<Student<'a>> {
        Some(Student { weights: &mut state.learner.weights, normalisers: None })
    }

    fn ask(&self, state: &State, progress: &Progress, parallelism: usize) -> Jobs<Self::Job> {
        if let Some(learning) = &state.learning {
            return self.method.learner().ask(&state.learner, &learning.update).map(Phase::Learn);
        }
        Jobs::split(self.method.episodes_per_iteration(), parallelism, |episodes| {
            Phase::Collect(EpisodesJob { weights: state.learner.weights.clone(), progress: progress.clone(), episodes })
        })
    }

    fn run(&self, job: Self::Job, env: &dyn Env, scratch: &mut Scratch, control: &Control) -> Result<Self::Output> {
        match job {
            Phase::Collect(job) => {
                let collector = Collector { method: &self.method, setup: &self.setup, job: &job };
                collector.collect(env, &mut scratch.actor, control).map(Phase::Collect)
            }
            Phase::Learn(job) => self.method.learner().run(job, &mut scratch.learner, control).map(Phase::Learn),
        }
    }

    fn tell(
        &self,
        state: &mut State,
        progress: &Progress,
        outputs: Vec<Self::Output>,
    ) -> Result<Option<IterationSummary>> {
        let Some(mut learning) = state.learning.take() else {
            let trajectories = Phase::collected(outputs)?.into_iter().flatten().collect();
            state.learning = Some(self.begin_learning(&mut state.learner, trajectories, progress));
            return Ok(None);
        };
        let learner = self.method.learner();
        learner.tell(&mut state.learner, &mut learning.update, Phase::learned(outputs)?)?;
        if !learning.update.is_finished() {
            state.learning = Some(learning);
            return Ok(None);
        }
        self.method.project(state.learner.weights.make_mut());
        let mut diagnostics = learner.diagnostics(&learning.update.log);
        diagnostics.extend(DESIGN_DIAGNOSTICS.into_iter().zip(self.method.design(&state.learner.weights)));
        Ok(Some(IterationSummary { steps: learning.steps, returns: learning.returns, diagnostics, stop_reason: None }))
    }

    fn policy(&self, state: &State) -> Policy {
        let weights = &state.learner.weights;
        let identity_scaler = Moments::new(self.setup.spaces.features()).scaler();
        let policy = Policy::network(&self.setup.spaces, identity_scaler, self.method.policy_program(), weights);
        Policy { design: self.method.design(weights), ..policy }
    }
}

impl<M: EpisodicMethod> Episodic<M> {
    fn begin_learning(&self, state: &mut LearnerState, trajectories: Vec<Trajectory>, progress: &Progress) -> Learning {
        let returns = trajectories.iter().map(|trajectory| trajectory.episode_return).collect();
        let episodes: Vec<_> = trajectories.into_iter().map(|trajectory| trajectory.rows).collect();
        let steps = episodes.iter().map(|rows| (rows.len() / self.method.row_width()) as u64).sum();
        let plan = self.method.plan_update(&state.weights, episodes, progress);
        Learning { update: self.method.learner().begin(state, plan), steps, returns }
    }
}
