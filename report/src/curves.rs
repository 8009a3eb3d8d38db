//! What happened over time: learning curves, diagnostics and an episode's dispatch.

use std::collections::BTreeMap;

use maud::{Markup, html};
use rollgrid_algorithms::History;
use rollgrid_common::sweep::Statistic;
use rollgrid_envs::Reading;
use rollgrid_sweep::statistics::{self, Estimate};

use crate::chart::{Axis, Chart, colour};
use crate::results::Results;

const POINTS: usize = 100;
/// The most steps of an episode that are drawn.
const MAX_STEPS: usize = 1000;

fn column(history: &History, index: usize) -> Vec<(f64, f64)> {
    let points = history.rows().iter().filter_map(|row| Some((row.steps as f64, f64::from(*row.values.get(index)?))));
    points.filter(|(_, value)| value.is_finite()).collect()
}

/// The mean of several curves, over the steps that all of them cover.
fn average(curves: &[Vec<(f64, f64)>], is_log: bool) -> Vec<(f64, Estimate)> {
    let first = curves.iter().map(|curve| curve[0].0).fold(1.0, f64::max);
    let last = curves.iter().map(|curve| curve[curve.len() - 1].0).fold(f64::INFINITY, f64::min);
    let count = curves.iter().map(Vec::len).min().unwrap_or(0).min(POINTS);
    let at = |index: usize| {
        let share = index as f64 / (count - 1).max(1) as f64;
        let steps = if is_log { first * (last / first).powf(share) } else { first + (last - first) * share };
        let value = |curve: &Vec<(f64, f64)>| {
            let after = curve.partition_point(|point| point.0 < steps).min(curve.len() - 1);
            let ((x0, y0), (x1, y1)) = (curve[after.saturating_sub(1)], curve[after]);
            if x1 > x0 { y0 + (y1 - y0) * ((steps - x0) / (x1 - x0)).min(1.0) } else { y1 }
        };
        Some((steps, statistics::estimate(Statistic::Mean, &curves.iter().map(value).collect::<Vec<_>>())?))
    };
    (0..count).filter_map(at).collect()
}

pub(crate) fn learning(results: &Results<'_>, histories: &BTreeMap<u32, History>) -> Markup {
    let charted = results.charted();
    let of_seeds = charted.iter().map(|it| {
        let curves = it.trials.iter().filter_map(|trial| histories.get(&trial.index)).map(|history| column(history, 0));
        curves.filter(|curve| !curve.is_empty()).collect::<Vec<_>>()
    });
    let of_seeds: Vec<_> = of_seeds.collect();
    let ends = || of_seeds.iter().flatten().map(|curve| curve[curve.len() - 1].0);
    if ends().next().is_none() {
        return html! {};
    }
    // Algorithms can differ a hundredfold in the steps that they take.
    let is_log =
        results.status.state().has_ended() && ends().fold(0.0, f64::max) > 10.0 * ends().fold(f64::INFINITY, f64::min);
    let means: Vec<_> = of_seeds.iter().map(|curves| average(curves, is_log)).collect();
    let heights = means.iter().flatten().flat_map(|(_, mean)| mean.interval.unwrap_or([mean.value; 2]));
    let x = Axis::fit(means.iter().flatten().map(|(steps, _)| *steps), is_log, 0.0);
    let mut chart = Chart::new(x, Axis::fit(heights, false, 0.04));
    for (index, (it, mean)) in charted.iter().zip(&means).enumerate().filter(|(_, (_, mean))| !mean.is_empty()) {
        let class = colour(index);
        chart.band(&class, &mean.iter().filter_map(|(steps, mean)| Some((*steps, mean.interval?))).collect::<Vec<_>>());
        chart.line(&class, mean.iter().map(|(steps, mean)| (*steps, mean.value)));
        results.is_sweep().then(|| chart.name(&class, it.label()));
    }
    html! {
        section #curves {
            h2 { "Learning curves" }
            @if results.is_sweep() { p.muted { "The mean over seeds, with its 95% interval." } }
            (chart.draw("Training return", "by environment steps", 260))
        }
    }
}

pub(crate) fn diagnostics(history: &History) -> Markup {
    html! {
        section #diagnostics {
            h2 { "Diagnostics" }
            .multiples {
                @for (index, name) in history.names().iter().enumerate().skip(1) {
                    (Chart::of_lines(vec![(None, colour(0), column(history, index))]).draw(name, "", 110))
                }
            }
        }
    }
}

/// `episodes` holds the same episode under each controller, the policy first.
pub(crate) fn dispatch(episodes: &[(&'static str, Vec<Vec<Reading>>)], whose: &str) -> Markup {
    let Some(first) = episodes.first().and_then(|(_, steps)| steps.first()).filter(|first| !first.is_empty()) else {
        return html! {};
    };
    let series = |steps: &[Vec<Reading>], index: usize| -> Vec<(f64, f64)> {
        (0..).zip(steps).take(MAX_STEPS).filter_map(|(step, all)| Some((step.into(), all.get(index)?.value))).collect()
    };
    let mut panels: Vec<(&str, Vec<_>)> = Vec::new();
    for (index, reading) in first.iter().enumerate() {
        if panels.last().is_none_or(|(panel, _)| *panel != reading.panel) {
            panels.push((reading.panel, Vec::new()));
        }
        let Some((_, lines)) = panels.last_mut() else { continue };
        match reading.line {
            Some(name) => lines.push((Some(name.to_owned()), colour(4 + index), series(&episodes[0].1, index))),
            None => lines.extend(episodes.iter().enumerate().rev().filter_map(|(number, (name, steps))| {
                let points = series(steps, index);
                let class = format!("{} {}", colour(number), if number == 0 { "" } else { "thin" });
                let moves = number == 0 || points.iter().any(|point| point.1 != points[0].1);
                moves.then(|| (Some((*name).to_owned()), class, points))
            })),
        }
    }
    html! {
        section #dispatch {
            h2 { "Dispatch" }
            p.muted { "The first evaluation episode by step, under " (whose) " and under the baselines." }
            @for (title, lines) in panels { (Chart::of_lines(lines).draw(title, "", 110)) }
        }
    }
}
