//! Runs a planner over trials whose scores come from a function.

use rollgrid_common::spec::Spec;
use rollgrid_common::sweep::Sweep;
use rollgrid_common::{Purpose, Stream};
use rollgrid_sweep::{Member, Planner, Standing, Step, Trials};
use serde_json::{Value, json};

/// This is what a store would hold of one trial.
#[derive(Clone, Debug, PartialEq)]
pub struct Trial {
    pub seed: u64,
    pub member: Member,
    pub standing: Standing,
}

/// A simulation stands in for the coordinator: it stores a planner's steps, and scores the pending trials.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Simulation {
    pub trials: Vec<Trial>,
}

impl Trials for Simulation {
    fn count(&self) -> u32 {
        self.trials.len() as u32
    }

    fn seed(&self, trial: u32) -> u64 {
        self.trials[trial as usize].seed
    }

    fn member(&self, trial: u32) -> &Member {
        &self.trials[trial as usize].member
    }

    fn standing(&self, trial: u32) -> Standing {
        self.trials[trial as usize].standing
    }

    /// The second objective is the value of the first swept setting.
    fn objective(&self, trial: u32, _: &str) -> Option<f64> {
        params(self.member(trial)).first().copied()
    }
}

/// Parses the `[sweep]` table of a spec.
pub fn sweep(table: Value) -> Sweep {
    let spec = json!({ "env": { "id": "e" }, "algorithm": { "id": "a" }, "sweep": table });
    Spec::parse(spec.as_object().unwrap()).unwrap().sweep.unwrap()
}

/// Gives the values of a trial's settings, in the order of their keys.
pub fn params(member: &Member) -> Vec<f64> {
    member.point().params.values().map(|value| value.as_f64().unwrap()).collect()
}

impl Simulation {
    /// Runs a sweep to its end. A score of NaN fails its trial. With a `fault_seed`, trials end in a random order, and
    /// the planner often crashes with only some of its steps stored.
    pub fn run(
        mut self,
        sweep: &Sweep,
        seed: u64,
        fault_seed: Option<u64>,
        score: impl Fn(&Member, u64) -> f64,
    ) -> Self {
        let mut planner = Planner::new(sweep, seed).unwrap();
        let mut faults = fault_seed.map(|seed| Stream::new(seed, Purpose::Action, 0, 0));
        loop {
            let mut steps = planner.next(&self);
            let is_idle = steps.is_empty();
            if let Some(faults) = &mut faults
                && faults.chance(0.2)
            {
                steps.truncate(faults.index(steps.len() + 1));
                planner = Planner::new(sweep, seed).unwrap();
            }
            for step in steps {
                self.apply(step);
            }
            let mut pending: Vec<_> =
                self.trials.iter_mut().filter(|trial| trial.standing == Standing::Pending).collect();
            if is_idle && pending.is_empty() {
                return self;
            }
            if let Some(faults) = &mut faults {
                faults.shuffle(&mut pending);
                pending.truncate(faults.index(4));
            }
            for trial in pending {
                let score = score(&trial.member, trial.seed);
                trial.standing = if score.is_nan() { Standing::Failed } else { Standing::Scored(score) };
            }
        }
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Create { seed, member } => self.trials.push(Trial { seed, member, standing: Standing::Pending }),
            Step::Update { trial, member, donor } => {
                if let Some(donor) = donor {
                    assert_eq!(self.seed(donor), self.seed(trial));
                    assert_eq!(self.member(donor).point().task, member.point().task);
                    assert_eq!(self.member(donor).stage() + 1, member.stage(), "the donor has moved on");
                    assert!(matches!(self.standing(donor), Standing::Scored(_)));
                }
                let trial = &mut self.trials[trial as usize];
                assert_ne!(trial.standing, Standing::Pending, "a decision was made about a running trial");
                if member.stage() > trial.member.stage() {
                    trial.standing = Standing::Pending;
                }
                trial.member = member;
            }
        }
    }

    /// Gives the members of all trials but those that confirm the winner.
    pub fn search_members(&self) -> impl Iterator<Item = &Member> {
        self.trials.iter().map(|trial| &trial.member).filter(|member| !member.is_confirmation)
    }

    /// Gives the member of the last trial that confirms a winner.
    pub fn winner(&self) -> &Member {
        self.trials.iter().map(|trial| &trial.member).rfind(|member| member.is_confirmation).unwrap()
    }
}
