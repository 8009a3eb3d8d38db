//! Runs a planner over trials whose scores come from a function.

use rollgrid_common::spec::Spec;
use rollgrid_common::sweep::Sweep;
use rollgrid_common::{Purpose, Stream};
use rollgrid_sweep::{Member, Planner, Standing, Step, Trials};
use serde_json::{Value, json};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct World(pub Vec<(u64, Member, Standing)>);

impl Trials for World {
    fn count(&self) -> u32 {
        self.0.len() as u32
    }

    fn seed(&self, trial: u32) -> u64 {
        self.0[trial as usize].0
    }

    fn member(&self, trial: u32) -> &Member {
        &self.0[trial as usize].1
    }

    fn standing(&self, trial: u32) -> Standing {
        self.0[trial as usize].2
    }
}

pub fn sweep(table: Value) -> Sweep {
    let spec = json!({ "env": { "id": "e" }, "algorithm": { "id": "a" }, "sweep": table });
    Spec::parse(spec.as_object().unwrap()).unwrap().sweep.unwrap()
}

/// The trial's settings, in the order of their keys.
pub fn numbers(member: &Member) -> Vec<f64> {
    member.point().params.values().map(|value| value.as_f64().unwrap()).collect()
}

impl World {
    /// A score of NaN fails its trial. With `chaos`, trials end in a random order, and the planner is often lost with
    /// only some of its steps stored.
    pub fn run(mut self, sweep: &Sweep, seed: u64, chaos: Option<u64>, score: impl Fn(&Member, u64) -> f64) -> Self {
        let (mut planner, mut random) =
            (Planner::new(sweep, seed).unwrap(), Stream::new(chaos.unwrap_or(0), Purpose::Action, 0, 0));
        loop {
            let mut steps = planner.next(&self);
            let is_idle = steps.is_empty();
            if chaos.is_some() && random.chance(0.2) {
                steps.truncate(random.index(steps.len() + 1));
                planner = Planner::new(sweep, seed).unwrap();
            }
            steps.into_iter().for_each(|step| self.apply(step));
            let mut pending: Vec<_> = self.0.iter_mut().filter(|trial| trial.2 == Standing::Pending).collect();
            if is_idle && pending.is_empty() {
                return self;
            }
            if chaos.is_some() {
                random.shuffle(&mut pending);
                pending.truncate(random.index(4));
            }
            for (seed, member, standing) in pending {
                *standing = Some(score(member, *seed))
                    .filter(|score| !score.is_nan())
                    .map_or(Standing::Failed, Standing::Scored);
            }
        }
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Create { seed, member } => self.0.push((seed, member, Standing::Pending)),
            Step::Update { trial, member, donor } => {
                if let Some((seed, source, standing)) = donor.map(|donor| &self.0[donor as usize]) {
                    assert_eq!(
                        (*seed, source.stage() + 1),
                        (self.seed(trial), member.stage()),
                        "the donor has moved on"
                    );
                    assert!(matches!(standing, Standing::Scored(_)));
                }
                let (_, before, standing) = &mut self.0[trial as usize];
                assert_ne!(*standing, Standing::Pending, "a decision was made about a running trial");
                if member.stage() > before.stage() {
                    *standing = Standing::Pending;
                }
                *before = member;
            }
        }
    }

    pub fn winner(&self) -> &Member {
        &self.0.iter().rfind(|trial| trial.1.is_confirmation).unwrap().1
    }
}
