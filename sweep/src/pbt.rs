//! Population-based training (Jaderberg et al. 2017), in rounds that the whole population ends together.
//!
//! Each seed of a replaced configuration goes on from the *same seed* of its donor. So a trial always has the bits
//! that its seed gives under its course of settings, and that course can be run again on any other seed.

use rollgrid_common::sweep::{Domain, Point, Space};
use rollgrid_common::{Purpose, Stream};

use crate::trials::{Configuration, Member, Standing, Step, Verdict, View};

/// The chance that a setting is drawn anew, and otherwise how far through its range it moves.
const REDRAW: f64 = 0.25;
const STRIDE: f64 = 0.1;

#[derive(Default)]
pub(crate) struct Rounds {
    stage: usize,
    /// The configurations before this one have ended the stage.
    ready: usize,
}

impl Rounds {
    pub fn judge(&mut self, view: View<'_>, spaces: &[Space], population: &[Configuration], steps: &mut Vec<Step>) {
        while steps.is_empty() && self.stage + 1 < view.sweep.stages() {
            while let Some(configuration) = population.get(self.ready) {
                if view.verdict(&configuration.founders, self.stage) == Verdict::Pending {
                    return;
                }
                self.ready += 1;
            }
            self.replace(view, spaces, population, steps);
            (self.stage, self.ready) = (self.stage + 1, 0);
        }
    }

    /// Heirs are stored first, so no donor has trained on while an heir still needs its checkpoint.
    fn replace(&self, view: View<'_>, spaces: &[Space], population: &[Configuration], steps: &mut Vec<Step>) {
        let (stage, mut ranked) = (self.stage, Vec::new());
        for (number, Configuration { founders, .. }) in population.iter().enumerate() {
            match (view.verdict(founders, stage), view.stored_decision(founders, stage)) {
                (Verdict::Scored(score), None | Some(true)) => ranked.push((score, number, founders)),
                _ => view.prune(founders, steps),
            }
        }
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        let count = ((ranked.len() as f64 * view.sweep.pbt.replaced) as usize).max(1).min(ranked.len() / 2);
        let (kept, replaced) = ranked.split_at(ranked.len() - count);
        for &(_, number, heirs) in replaced {
            let mut stream = Stream::new(view.seed, Purpose::Inheritance, stage as u64, number as u64);
            let donors = kept[stream.index(count)].2;
            let source = view.trials.member(donors[0]);
            let space = spaces.iter().find(|space| space.variant == source.point().variant).unwrap_or(&spaces[0]);
            let course = [&source.course[..], &[(stage + 1, perturb(space, source.point(), &mut stream))]].concat();
            for (&trial, &donor) in heirs.iter().zip(donors) {
                let member = view.trials.member(trial);
                if let (Standing::Scored(score), true) = (view.trials.standing(trial), member.stage() == stage) {
                    let member = Member { course: course.clone(), ..member.promoted(score) };
                    steps.push(Step::Update { trial, member, donor: Some(donor) });
                }
            }
        }
        kept.iter().for_each(|(.., founders)| view.promote(founders, stage, steps));
    }
}

/// Only real numbers change. Whole numbers and names may decide the shape of a checkpoint, so they are inherited.
fn perturb(space: &Space, point: &Point, stream: &mut Stream) -> Point {
    let mut point = point.clone();
    for (domain, value) in space.domains.values().zip(point.params.values_mut()) {
        let stride = match domain {
            Domain::Uniform(_) | Domain::LogUniform(_) => STRIDE,
            Domain::Choice(values) if values.iter().any(|value| value.as_f64().is_some_and(|x| x.fract() != 0.0)) => {
                1.0 / values.len() as f64
            }
            _ => continue,
        };
        let moved = domain.share_of(value) + if stream.chance(0.5) { stride } else { -stride };
        *value = domain.at(if stream.chance(REDRAW) { stream.uniform(0.0, 1.0) } else { moved.clamp(0.0, 1.0) });
    }
    point
}
