//! The section that plots the validation score against each swept setting.

use std::collections::BTreeMap;

use maud::{Markup, html};
use rollgrid_common::sweep::{Domain, Scheduler};
use rollgrid_proto::TrialStatus;
use rollgrid_sweep::Score;
use rollgrid_sweep::statistics::{quantile, ranks};
use serde_json::Value;

use crate::axis::{Axis, Scale};
use crate::chart::{Chart, Point};
use crate::configuration::{format_value, params};
use crate::results::Results;

const MAX_PLOTS: usize = 24;
const MAX_DOTS: usize = 400;
/// A numeric setting's range is cut into at most this many bins.
const MAX_BINS: usize = 8;

/// A trial whose score can be compared with the others'.
struct ScoredTrial<'a> {
    status: &'a TrialStatus,
    params: BTreeMap<String, Value>,
    score: f64,
}

/// The value that one trial gave to a setting, and the score that it reached.
struct Sample {
    value: Value,
    score: f64,
}

/// The samples whose values fall in one part of a setting's range, or on one of its choices.
#[derive(Default)]
struct Bin {
    xs: Vec<f64>,
    scores: Vec<f64>,
    ranks: Vec<f64>,
}

/// The drawn plot of one setting.
struct Plot {
    /// Plots are ordered by this share of the variance of the ranks, which their setting explains.
    explained: f64,
    markup: Markup,
}

/// Plots each swept setting's effect, the strongest first.
pub(crate) fn effects_section(results: &Results<'_>) -> Markup {
    // Under ASHA only the first rung has every configuration, all on one budget.
    let at_first_rung = results.sweep.scheduler == Scheduler::Asha;
    let mut plots = plots(results, &scored_trials(results, at_first_rung));
    plots.sort_by(|a, b| b.explained.total_cmp(&a.explained));
    html! {
        @if !plots.is_empty() {
            section #effects {
                h2 { "Effects of the settings" }
                p.muted {
                    "Validation " (results.score_name()) @if at_first_rung { " at the first rung" }
                    ". A dot is a trial, and the line joins medians. The share is of the variance of the trials' ranks."
                }
                .multiples { @for plot in plots.iter().take(MAX_PLOTS) { (plot.markup) } }
                @if plots.len() > MAX_PLOTS { p.muted { (plots.len() - MAX_PLOTS) " weaker ones are not shown." } }
            }
        }
    }
}

/// Lists the trials that were scored on the same budget, in the order of their indices.
fn scored_trials<'a>(results: &Results<'a>, at_first_rung: bool) -> Vec<ScoredTrial<'a>> {
    let mut trials = Vec::new();
    let mut scores = Vec::new();
    for configuration in &results.configurations {
        let is_scored = configuration.rank.is_some() || (at_first_rung && !configuration.validation.is_empty());
        if !is_scored {
            continue;
        }
        for &status in &configuration.trials {
            let score = if at_first_rung { status.validation.first() } else { status.validation.last() };
            if let Some(&score) = score {
                trials.push(ScoredTrial { status, params: params(status), score });
                scores.push(Score::new(&results.sweep, status.task.as_deref(), score));
            }
        }
    }
    for (trial, normalised) in trials.iter_mut().zip(results.scale.clone().fitted(&scores).normalise(&scores)) {
        trial.score = normalised;
    }
    trials.sort_by_key(|trial| trial.status.index);
    trials
}

/// Makes a plot for the choice of variant, and one for each swept setting of each variant.
fn plots(results: &Results<'_>, trials: &[ScoredTrial<'_>]) -> Vec<Plot> {
    let variants = Domain::Choice(results.sweep.variants.keys().cloned().map(Value::from).collect());
    let variant_samples: Vec<Sample> =
        trials.iter().map(|trial| Sample { value: trial.status.variant.clone().into(), score: trial.score }).collect();
    let mut plots = Vec::from_iter(plot("variant", &variants, &variant_samples));
    for space in results.sweep.spaces().unwrap_or_default() {
        for entry in &space.entries {
            let samples: Vec<Sample> = trials
                .iter()
                .filter(|trial| trial.status.variant == space.variant)
                .filter_map(|trial| Some(Sample { value: entry.value_in(&trial.params)?.clone(), score: trial.score }))
                .collect();
            let title = space.variant.as_ref().map_or(entry.title(), |variant| format!("{variant}: {}", entry.title()));
            plots.extend(plot(&title, &entry.domain, &samples));
        }
    }
    plots
}

/// How one setting's values are binned and laid along the x axis.
struct Binning<'a> {
    domain: &'a Domain,
    /// If the setting is plotted as categories, these are they, and each has its own bin.
    categories: Option<&'a [Value]>,
    bin_count: usize,
}

impl<'a> Binning<'a> {
    /// Choices are plotted as categories, unless they are many and all numbers.
    fn new(domain: &'a Domain, sample_count: usize) -> Self {
        let categories = match domain {
            Domain::Choice(values) if values.len() <= MAX_BINS || !values.iter().all(Value::is_number) => {
                Some(values.as_slice())
            }
            _ => None,
        };
        let bin_count = categories.map_or((sample_count / 5).clamp(2, MAX_BINS), <[Value]>::len);
        Self { domain, categories, bin_count }
    }

    fn bin(&self, value: &Value) -> f64 {
        let bin_count = self.bin_count as f64;
        (self.domain.share_of(value) * bin_count).floor().min(bin_count - 1.0)
    }

    fn x(&self, value: &Value) -> f64 {
        if self.categories.is_some() { self.bin(value) } else { value.as_f64().unwrap_or_default() }
    }

    /// Moves a dot a little sideways, so that those of one category do not hide each other.
    fn jitter(&self, dot_index: usize) -> f64 {
        if self.categories.is_some() { 0.3 * ((dot_index as f64 * 0.618).fract() - 0.5) } else { 0.0 }
    }

    fn axis(&self, samples: &[Sample]) -> Axis {
        if let Some(categories) = self.categories {
            return Axis::categorical(&categories.iter().map(format_value).collect::<Vec<_>>());
        }
        let scale = if self.domain.is_logarithmic() { Scale::Log } else { Scale::Linear };
        Axis::fit(samples.iter().map(|sample| self.x(&sample.value)), scale, 0.04)
    }
}

/// Plots scores against one setting. A setting whose samples all fall in one bin has no plot.
fn plot(title: &str, domain: &Domain, samples: &[Sample]) -> Option<Plot> {
    let binning = Binning::new(domain, samples.len());
    let scores: Vec<f64> = samples.iter().map(|sample| sample.score).collect();
    let mut bins = BTreeMap::<i64, Bin>::new();
    for (sample, rank) in samples.iter().zip(ranks(&scores)) {
        let bin = bins.entry(binning.bin(&sample.value) as i64).or_default();
        bin.xs.push(binning.x(&sample.value));
        bin.scores.push(sample.score);
        bin.ranks.push(rank);
    }
    if bins.len() < 2 {
        return None;
    }

    let shown = samples.iter().step_by(samples.len().div_ceil(MAX_DOTS));
    let dots = shown
        .enumerate()
        .map(|(index, sample)| Point { x: binning.x(&sample.value) + binning.jitter(index), y: sample.score });
    let medians = bins.values().map(|bin| Point { x: median(&bin.xs), y: median(&bin.scores) });
    let mut chart = Chart::new(binning.axis(samples), score_axis(&scores));
    chart.add_dots("c0", dots);
    chart.add_line("c1", medians);

    let ranks_by_bin: Vec<&[f64]> = bins.values().map(|bin| bin.ranks.as_slice()).collect();
    let explained = explained_variance(&ranks_by_bin);
    let subtitle = explained.map(|share| format!("explains {:.0}%", 100.0 * share)).unwrap_or_default();
    Some(Plot { explained: explained.unwrap_or(0.0), markup: chart.draw(title, &subtitle, 130) })
}

/// Among many trials, a few outliers would flatten the rest, so the axis then leaves out 1% at each end.
fn score_axis(scores: &[f64]) -> Axis {
    let scores = sorted(scores);
    let trimmed = if scores.len() > 100 { 0.01 } else { 0.0 };
    Axis::fit([quantile(&scores, trimmed), quantile(&scores, 1.0 - trimmed)], Scale::Linear, 0.06)
}

fn sorted(values: &[f64]) -> Vec<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    sorted
}

fn median(values: &[f64]) -> f64 {
    quantile(&sorted(values), 0.5)
}

/// Computes Kelley's epsilon squared: the share of the variance that the grouping explains, less what any grouping
/// would explain by chance.
fn explained_variance(groups: &[&[f64]]) -> Option<f64> {
    let all = groups.concat();
    let within_squares: f64 = groups.iter().map(|group| squared_deviations(group)).sum();
    let within_variance = within_squares / (all.len() - groups.len()) as f64;
    let total_variance = squared_deviations(&all) / (all.len() - 1) as f64;
    let share = 1.0 - within_variance / total_variance;
    share.is_finite().then(|| share.max(0.0))
}

/// Sums the squared deviations of `values` from their mean.
fn squared_deviations(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    values.iter().map(|value| (value - mean).powi(2)).sum()
}
