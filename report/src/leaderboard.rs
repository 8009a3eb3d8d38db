//! The best configurations, with what sets them apart.

use maud::{Markup, html};
use rollgrid_common::text::{grouped, rounded};
use rollgrid_sweep::statistics::Estimate;

use crate::chart::{Axis, colour};
use crate::frame::badge;
use crate::results::{Configuration, Results};

const SHOWN: usize = 20;

pub(crate) fn figure(estimate: Option<Estimate>) -> Markup {
    html! {
        @if let Some(estimate) = estimate {
            (rounded(estimate.value))
            @if let Some([low, high]) = estimate.interval { small { (rounded(low)) " to " (rounded(high)) } }
        }
    }
}

pub(crate) fn settings(it: &Configuration<'_>) -> Markup {
    html! { @for (key, value) in it.settings() { span.setting { (key) " " b { (value) } } " " } }
}

pub(crate) fn leaderboard(results: &Results<'_>) -> Markup {
    let (charted, shown) = (results.charted(), results.leaders(SHOWN));
    let scores: Vec<_> = shown.iter().map(|it| results.estimate(&it.validation())).collect();
    let axis =
        Axis::fit(scores.iter().flatten().flat_map(|score| score.interval.unwrap_or([score.value; 2])), false, 0.05);
    let percent = |value: f64| format!("{:.1}%", axis.place(value));
    let class = |it: &Configuration<'_>| charted.iter().position(|other| other.number == it.number).map(colour);
    let odds = |it: &Configuration<'_>| results.compare(it, results.best().filter(|best| best.number != it.number)?);
    html! {
        section #leaderboard {
            h2 { "Leaderboard" }
            p.muted { "The " (results.method()) ". The evaluation episodes had no part in the ranking." }
            .scroll { table {
                thead { tr {
                    th.number { "Rank" } th { "Configuration" } th.number.wide { "Seeds" } th.number { "Validation" }
                    th.wide {} th.number { "Evaluation" }
                    th.number.wide title="The probability that a seed of it beats a seed of the first" { "Beats first" }
                } }
                tbody { @for (it, score) in shown.iter().zip(&scores) { tr {
                    td.number { @if let Some(rank) = it.rank { (rank) } }
                    td {
                        b { (it.label()) } " "
                        @if it.rank.is_none() { (badge(it.state)) " " }
                        (settings(it))
                    }
                    td.number.wide { (it.validation().len()) }
                    td.number { (figure(*score)) }
                    td.wide.forest { @if let Some(score) = score {
                        svg class=(class(it).unwrap_or("plain".to_owned())) width="100%" height="14" aria-hidden="true" {
                            @if let Some([low, high]) = score.interval { line x1=(percent(low)) x2=(percent(high)) y1="7" y2="7" {} }
                            circle cx=(percent(score.value)) cy="7" r="4" {}
                        }
                    } }
                    td.number { (figure(results.estimate(&results.evaluation(&it.trials)))) }
                    td.number.wide { @if let Some(odds) = odds(it) { (format!("{:.0}%", 100.0 * odds.probability.value)) } }
                } } }
            } }
            @if results.configurations.len() > shown.len() {
                p.muted { "configurations.csv has all " (grouped(results.configurations.len() as u64)) "." }
            }
        }
    }
}
