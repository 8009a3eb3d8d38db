//! The sections that plot something over time: learning curves, diagnostics and an episode's dispatch.

use std::collections::BTreeMap;

use maud::{Markup, html};
use rollgrid_algorithms::{Dispatch, History};
use rollgrid_common::sweep::Statistic;
use rollgrid_envs::Reading;
use rollgrid_sweep::statistics::{self, Estimate};

use crate::axis::{Axis, Scale};
use crate::chart::{Chart, Line, Point, Span, colour};
use crate::configuration::Configuration;
use crate::results::Results;

/// A mean learning curve has at most this many points.
const MAX_CURVE_POINTS: usize = 100;
/// A dispatch plot shows at most this many steps of its episode.
const MAX_DISPATCH_STEPS: usize = 1000;
/// A history's first column is the training return, and the algorithm's diagnostics follow it.
const RETURN_COLUMN: usize = 0;

/// One quantity against environment steps, in the order of the steps.
type Curve = Vec<Point>;

/// The mean over seeds of the training return, after some number of environment steps.
struct MeanReturn {
    steps: f64,
    mean: Estimate,
}

/// Reads one column of a history, leaving out the rows in which it is not defined.
fn curve(history: &History, column: usize) -> Curve {
    let mut points = Vec::new();
    for row in history.rows() {
        if let Some(&value) = row.values.get(column).filter(|value| value.is_finite()) {
            points.push(Point { x: row.steps as f64, y: f64::from(value) });
        }
    }
    points
}

/// Gives the learning curve on `task` of each seed that has one. None of them is empty.
fn seed_curves(
    configuration: &Configuration<'_>,
    task: Option<&str>,
    histories: &BTreeMap<u32, History>,
) -> Vec<Curve> {
    let trials = configuration.trials.iter().filter(|trial| trial.task.as_deref() == task);
    let histories = trials.filter_map(|trial| histories.get(&trial.index));
    histories.map(|history| curve(history, RETURN_COLUMN)).filter(|curve| !curve.is_empty()).collect()
}

fn last_steps(curve: &[Point]) -> f64 {
    curve[curve.len() - 1].x
}

/// Reads a curve at `steps` by linear interpolation. Beyond its ends, the curve is flat.
fn interpolate(curve: &[Point], steps: f64) -> f64 {
    let index = curve.partition_point(|point| point.x < steps).min(curve.len() - 1);
    let before = curve[index.saturating_sub(1)];
    let after = curve[index];
    if after.x > before.x {
        let share = ((steps - before.x) / (after.x - before.x)).min(1.0);
        before.y + (after.y - before.y) * share
    } else {
        after.y
    }
}

/// Averages curves over the steps that all of them cover, at points that are evenly spaced on `scale`.
fn mean_curve(curves: &[Curve], scale: Scale) -> Vec<MeanReturn> {
    let first = curves.iter().map(|curve| curve[0].x).fold(1.0, f64::max);
    let last = curves.iter().map(|curve| last_steps(curve)).fold(f64::INFINITY, f64::min);
    let count = curves.iter().map(Vec::len).min().unwrap_or(0).min(MAX_CURVE_POINTS);
    let mut points = Vec::new();
    for index in 0..count {
        let share = index as f64 / (count - 1).max(1) as f64;
        let steps = match scale {
            Scale::Linear => first + (last - first) * share,
            Scale::Log => first * (last / first).powf(share),
        };
        let returns: Vec<f64> = curves.iter().map(|curve| interpolate(curve, steps)).collect();
        if let Some(mean) = statistics::estimate(Statistic::Mean, &returns) {
            points.push(MeanReturn { steps, mean });
        }
    }
    points
}

/// Draws a mean curve over the band of its confidence interval.
fn add_mean_curve(chart: &mut Chart, class: &str, curve: &[MeanReturn]) {
    let mut band = Vec::new();
    for point in curve {
        if let Some([low, high]) = point.mean.interval {
            band.push(Span { x: point.steps, low, high });
        }
    }
    chart.add_band(class, &band);
    chart.add_line(class, curve.iter().map(|point| Point { x: point.steps, y: point.mean.value }));
}

/// Plots the training return of the leading configurations. `histories` is keyed by trial index.
pub(crate) fn learning_section(results: &Results<'_>, histories: &BTreeMap<u32, History>) -> Markup {
    let tasks = results.sweep.task_names();
    let charts: Vec<_> = tasks.iter().filter_map(|task| learning_chart(results, task.as_deref(), histories)).collect();
    if charts.is_empty() {
        return html! {};
    }
    html! {
        section #curves {
            h2 { "Learning curves" }
            @if results.is_sweep() { p.muted { "The mean over seeds, with its 95% interval." } }
            div class=[(charts.len() > 2).then_some("multiples")] { @for chart in &charts { (chart) } }
        }
    }
}

/// Draws the curves of one task, if it has any.
fn learning_chart(results: &Results<'_>, task: Option<&str>, histories: &BTreeMap<u32, History>) -> Option<Markup> {
    let charted = results.charted();
    let curves: Vec<Vec<Curve>> =
        charted.iter().map(|configuration| seed_curves(configuration, task, histories)).collect();
    let lengths: Vec<f64> = curves.iter().flatten().map(|curve| last_steps(curve)).collect();
    if lengths.is_empty() {
        return None;
    }
    // Algorithms can differ a hundredfold in the steps that they take.
    let longest = lengths.iter().copied().fold(0.0, f64::max);
    let shortest = lengths.iter().copied().fold(f64::INFINITY, f64::min);
    let has_ended = results.status.state().has_ended();
    let scale = if has_ended && longest > 10.0 * shortest { Scale::Log } else { Scale::Linear };

    let mean_curves: Vec<_> = curves.iter().map(|seeds| mean_curve(seeds, scale)).collect();
    let steps = mean_curves.iter().flatten().map(|point| point.steps);
    let returns = mean_curves.iter().flatten().flat_map(|point| point.mean.interval.unwrap_or([point.mean.value; 2]));
    let mut chart = Chart::new(Axis::fit(steps, scale, 0.0), Axis::fit(returns, Scale::Linear, 0.04));
    for (index, curve) in mean_curves.iter().enumerate() {
        if curve.is_empty() {
            continue;
        }
        let class = colour(index);
        add_mean_curve(&mut chart, &class, curve);
        if results.is_sweep() {
            chart.add_to_legend(&class, charted[index].label());
        }
    }
    let title = task.map_or("Training return".to_owned(), |task| format!("Training return on {task}"));
    Some(chart.draw(&title, "by environment steps", 260))
}

/// Plots each of one trial's diagnostics in a small chart of its own.
pub(crate) fn diagnostics_section(history: &History) -> Markup {
    html! {
        section #diagnostics {
            h2 { "Diagnostics" }
            .multiples {
                @for (column, name) in history.names().iter().enumerate().skip(RETURN_COLUMN + 1) {
                    @let line = Line { name: None, class: colour(0), points: curve(history, column) };
                    (Chart::of_lines(vec![line]).draw(name, "", 110))
                }
            }
        }
    }
}

/// One chart of a dispatch plot.
struct Panel {
    title: &'static str,
    lines: Vec<Line>,
}

/// Follows the reading at `index` through the steps of an episode.
fn reading_by_step(steps: &[Vec<Reading>], index: usize) -> Vec<Point> {
    let mut points = Vec::new();
    for (step, readings) in steps.iter().enumerate().take(MAX_DISPATCH_STEPS) {
        if let Some(reading) = readings.get(index) {
            points.push(Point { x: step as f64, y: reading.value });
        }
    }
    points
}

/// Gives a line of the reading at `index` for the policy, and for each baseline under which it varies. The policy's
/// comes last, so that it is drawn on top.
fn controller_lines(dispatch: &Dispatch, index: usize) -> Vec<Line> {
    let mut lines = Vec::new();
    for (controller, (name, steps)) in dispatch.iter().enumerate().rev() {
        let is_policy = controller == 0;
        let points = reading_by_step(steps, index);
        if is_policy || points.iter().any(|point| point.y != points[0].y) {
            let class = format!("{} {}", colour(controller), if is_policy { "" } else { "thin" });
            lines.push(Line { name: Some((*name).to_owned()), class, points });
        }
    }
    lines
}

/// Sorts the readings into panels. Those of one panel follow each other in every step.
fn dispatch_panels(dispatch: &Dispatch) -> Vec<Panel> {
    let Some((_, policy_steps)) = dispatch.first() else { return Vec::new() };
    let mut panels: Vec<Panel> = Vec::new();
    for (index, reading) in policy_steps.first().into_iter().flatten().enumerate() {
        let lines = match reading.line {
            Some(name) => {
                // The first colours are kept for the controllers, which have panels of their own.
                let class = colour(4 + index);
                vec![Line { name: Some(name.to_owned()), class, points: reading_by_step(policy_steps, index) }]
            }
            None => controller_lines(dispatch, index),
        };
        match panels.last_mut() {
            Some(panel) if panel.title == reading.panel => panel.lines.extend(lines),
            _ => panels.push(Panel { title: reading.panel, lines }),
        }
    }
    panels
}

/// Plots what the policy and the baselines do in one episode. `dispatch` has the policy first.
pub(crate) fn dispatch_section(dispatch: &Dispatch, policy_name: &str) -> Markup {
    let panels = dispatch_panels(dispatch);
    if panels.is_empty() {
        return html! {};
    }
    html! {
        section #dispatch {
            h2 { "Dispatch" }
            p.muted { "The first evaluation episode by step, under " (policy_name) " and under the baselines." }
            @for panel in panels { (Chart::of_lines(panel.lines).draw(panel.title, "", 110)) }
        }
    }
}

/// Plots the data's mean in each hour of the day, where a wrong unit, sign or time zone shows at a glance.
pub(crate) fn average_day_section(hours: &[Vec<Reading>]) -> Markup {
    let panels = dispatch_panels(&vec![("", hours.to_vec())]);
    if panels.is_empty() {
        return html! {};
    }
    html! {
        section #day {
            h2 { "An average day" }
            p.muted { "The data as it was read, by hour of the day. Check that the PV peaks near noon, and that the sizes are yours." }
            @for panel in panels { (Chart::of_lines(panel.lines).draw(panel.title, "", 110)) }
        }
    }
}
