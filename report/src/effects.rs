//! How the score goes with each swept setting.

use std::collections::BTreeMap;

use maud::{Markup, html};
use rollgrid_common::sweep::{Domain, Scheduler};
use rollgrid_proto::TrialStatus;
use rollgrid_sweep::statistics::{quantile, ranks};
use serde_json::Value;

use crate::chart::{Axis, Chart};
use crate::results::{Results, params, show_value};

const MAX_PLOTS: usize = 24;
const MAX_DOTS: usize = 400;
/// A range is cut into at most this many groups.
const GROUPS: usize = 8;

struct Trial<'a> {
    status: &'a TrialStatus,
    params: BTreeMap<String, Value>,
    score: f64,
}

pub(crate) fn effects(results: &Results<'_>) -> Markup {
    // Under ASHA only the first rung has every configuration, all on one budget.
    let is_early = results.sweep.scheduler == Scheduler::Asha;
    let sound =
        results.configurations.iter().filter(|it| it.rank.is_some() || (is_early && !it.validation().is_empty()));
    let trials = sound.flat_map(|it| &it.trials).filter_map(|status| {
        let score = if is_early { status.validation.first() } else { status.validation.last() };
        Some(Trial { status, params: params(status), score: *score? })
    });
    let mut trials: Vec<_> = trials.collect();
    trials.sort_by_key(|trial| trial.status.index);
    let mut plots = Vec::new();
    let variants = Domain::Choice(results.sweep.variants.keys().cloned().map(Value::from).collect());
    plots.extend(plot(
        "variant",
        &variants,
        trials.iter().map(|it| (it.status.variant.clone().into(), it.score)).collect(),
    ));
    for space in results.sweep.spaces().unwrap_or_default() {
        for (key, domain) in &space.domains {
            let own = trials.iter().filter(|trial| trial.status.variant == space.variant);
            let points = own.filter_map(|trial| Some((trial.params.get(key)?.clone(), trial.score)));
            let title = space.variant.as_ref().map_or(key.clone(), |variant| format!("{variant}: {key}"));
            plots.extend(plot(&title, domain, points.collect()));
        }
    }
    plots.sort_by(|a, b| b.0.total_cmp(&a.0));
    html! {
        @if !plots.is_empty() {
            section #effects {
                h2 { "Effects of the settings" }
                p.muted {
                    "Validation " (results.sweep.metric) @if is_early { " at the first rung" }
                    ". A dot is a trial, and the line joins medians. The share is of the variance of the trials' ranks."
                }
                .multiples { @for (_, plot) in plots.iter().take(MAX_PLOTS) { (plot) } }
                @if plots.len() > MAX_PLOTS { p.muted { (plots.len() - MAX_PLOTS) " weaker ones are not shown." } }
            }
        }
    }
}

/// With the share of the variance that the setting explains. One with a single value has neither.
fn plot(title: &str, domain: &Domain, points: Vec<(Value, f64)>) -> Option<(f64, Markup)> {
    let choices = if let Domain::Choice(values) = domain { Some(values) } else { None };
    let names = choices.filter(|values| values.len() <= GROUPS || !values.iter().all(Value::is_number));
    let count = names.map_or((points.len() / 5).clamp(2, GROUPS), Vec::len) as f64;
    let group = |value: &Value| ((domain.share_of(value) * count).floor()).min(count - 1.0);
    let x = |value: &Value| if names.is_some() { group(value) } else { value.as_f64().unwrap_or_default() };

    let mut scores: Vec<f64> = points.iter().map(|point| point.1).collect();
    let mut groups = BTreeMap::<i64, [Vec<f64>; 3]>::new();
    for ((value, score), rank) in points.iter().zip(ranks(&scores)) {
        let lists = groups.entry(group(value) as i64).or_default();
        lists.iter_mut().zip([x(value), *score, rank]).for_each(|(list, number)| list.push(number));
    }
    if groups.len() < 2 {
        return None;
    }
    let share = explained(&groups.values().map(|[.., ranks]| &ranks[..]).collect::<Vec<_>>());
    groups.values_mut().flatten().chain([&mut scores]).for_each(|list| list.sort_unstable_by(f64::total_cmp));

    // Among many trials, a few far-off ones would flatten the rest.
    let spared = if scores.len() > 100 { 0.01 } else { 0.0 };
    let across = match names {
        Some(values) => Axis::named(values.iter().map(show_value).collect()),
        None => Axis::fit(points.iter().map(|point| x(&point.0)), matches!(domain, Domain::LogUniform(_)), 0.04),
    };
    let mut chart = Chart::new(across, Axis::fit([spared, 1.0 - spared].map(|at| quantile(&scores, at)), false, 0.06));
    let jitter = |index: usize| if names.is_some() { 0.3 * ((index as f64 * 0.618).fract() - 0.5) } else { 0.0 };
    let shown = points.iter().step_by(points.len().div_ceil(MAX_DOTS)).enumerate();
    chart.dots("c0", shown.map(|(index, (value, score))| (x(value) + jitter(index), *score)));
    chart.line("c1", groups.values().map(|[xs, scores, _]| (quantile(xs, 0.5), quantile(scores, 0.5))));
    let remark = share.map(|share| format!("explains {:.0}%", 100.0 * share)).unwrap_or_default();
    Some((share.unwrap_or(0.0), chart.draw(title, &remark, 130)))
}

/// Kelley's epsilon squared, which leaves out what any grouping would explain by chance.
fn explained(groups: &[&[f64]]) -> Option<f64> {
    let squares = |values: &[f64]| {
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        values.iter().map(|value| (value - mean).powi(2)).sum::<f64>()
    };
    let all = groups.concat();
    let within = groups.iter().map(|group| squares(group)).sum::<f64>() / (all.len() - groups.len()) as f64;
    Some(1.0 - within / (squares(&all) / (all.len() - 1) as f64))
        .filter(|share| share.is_finite())
        .map(|share| share.max(0.0))
}
