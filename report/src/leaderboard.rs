//! The section that lists a sweep's best configurations, with their settings and scores.

use maud::{Markup, html};
use rollgrid_common::text::{grouped, rounded};
use rollgrid_sweep::statistics::Estimate;

use crate::axis::{Axis, Scale};
use crate::chart::colour;
use crate::configuration::Configuration;
use crate::layout::badge;
use crate::results::Results;

pub(crate) const MAX_CONFIGURATIONS: usize = 20;

/// Lists a configuration's swept settings.
pub(crate) fn setting_labels(configuration: &Configuration<'_>) -> Markup {
    html! { @for setting in configuration.settings() { span.setting { (setting.key) " " b { (setting.value) } } " " } }
}

/// Writes an estimate, with its interval in small print.
pub(crate) fn estimate_cell(estimate: Option<Estimate>) -> Markup {
    html! {
        @if let Some(estimate) = estimate {
            (rounded(estimate.value))
            @if let Some([low, high]) = estimate.interval { small { (rounded(low)) " to " (rounded(high)) } }
        }
    }
}

/// Draws one row of a forest plot: a dot at the estimate, on a bar for its interval.
fn forest_mark(estimate: Estimate, axis: &Axis, class: &str) -> Markup {
    let x = |value: f64| format!("{:.1}%", axis.percent(value));
    html! {
        svg class=(class) width="100%" height="14" aria-hidden="true" {
            @if let Some([low, high]) = estimate.interval { line x1=(x(low)) x2=(x(high)) y1="7" y2="7" {} }
            circle cx=(x(estimate.value)) cy="7" r="4" {}
        }
    }
}

/// Gives the CSS class of a configuration's learning curve, or a plain one if it is not among the `charted`.
fn curve_colour(charted: &[&Configuration<'_>], configuration: &Configuration<'_>) -> String {
    let position = charted.iter().position(|other| other.number == configuration.number);
    position.map_or("plain".to_owned(), colour)
}

/// Gives the probability that a seed of `configuration` beats a seed of the best one, unless it is the best itself.
fn probability_of_beating_best(results: &Results<'_>, configuration: &Configuration<'_>) -> Option<f64> {
    let best = results.best().filter(|best| best.number != configuration.number)?;
    Some(results.compare(configuration, best)?.probability.value)
}

pub(crate) fn leaderboard_section(results: &Results<'_>) -> Markup {
    let charted = results.charted();
    let shown = results.leaders(MAX_CONFIGURATIONS);
    let scores: Vec<_> = shown.iter().map(|configuration| results.estimate(&configuration.validation)).collect();
    let bounds = scores.iter().flatten().flat_map(|score| score.interval.unwrap_or([score.value; 2]));
    let axis = Axis::fit(bounds, Scale::Linear, 0.05);
    html! {
        section #leaderboard {
            h2 { "Leaderboard" }
            p.muted { "The " (results.ranking_method()) ". The evaluation episodes had no part in the ranking." }
            .scroll { table {
                thead { tr {
                    th.number { "Rank" } th { "Configuration" } th.number.wide { @if results.has_tasks() { "Trials" } @else { "Seeds" } } th.number { "Validation" }
                    th.wide {} th.number { "Evaluation" }
                    @for name in results.shown_metrics() { th.number { (name) } }
                    th.number.wide title="The probability that a seed of it beats a seed of the first" { "Beats first" }
                } }
                tbody { @for (configuration, &score) in shown.iter().zip(&scores) { tr {
                    td.number { @if let Some(rank) = configuration.rank { (rank) } }
                    td {
                        b { (configuration.label()) } " "
                        @if configuration.rank.is_none() { (badge(configuration.state)) " " }
                        (setting_labels(configuration))
                    }
                    td.number.wide { (configuration.validation.len()) }
                    td.number { (estimate_cell(score)) }
                    td.wide.forest { @if let Some(score) = score {
                        (forest_mark(score, &axis, &curve_colour(&charted, configuration)))
                    } }
                    td.number { (estimate_cell(results.estimate(&results.evaluation(&configuration.trials)))) }
                    @for name in results.shown_metrics() { td.number { (estimate_cell(results.metric(configuration, name))) } }
                    td.number.wide { @if let Some(probability) = probability_of_beating_best(results, configuration) {
                        (format!("{:.0}%", 100.0 * probability))
                    } }
                } } }
            } }
            @if results.configurations.len() > shown.len() {
                p.muted { "configurations.csv has all " (grouped(results.configurations.len() as u64)) "." }
            }
        }
    }
}
