//! The section that tells a household what its battery would save.

use maud::{Markup, html};

use crate::baselines::BaselineScores;
use crate::results::Results;

const YEARLY_SAVING: &str = "saving_per_year";
/// Each row has a metric and its caption. One that the run does not have is left out.
const ROWS: [(&str, &str); 10] = [
    (YEARLY_SAVING, "In a year"),
    ("payback_years", "Years to pay back"),
    ("saving", "In a mean episode"),
    ("saving_std", "Its standard deviation"),
    ("saving_min", "In the worst"),
    ("saving_max", "In the best"),
    ("saving_dec_feb", "December to February"),
    ("saving_mar_may", "March to May"),
    ("saving_jun_aug", "June to August"),
    ("saving_sep_nov", "September to November"),
];

/// Sets the policy's savings beside those of each baseline that saves or loses anything.
pub(crate) fn saving_section(results: &Results<'_>, baselines: &[BaselineScores]) -> Markup {
    if results.final_score(YEARLY_SAVING).is_none() {
        return html! {};
    }
    let is_active =
        |baseline: &&BaselineScores| baseline.metrics.get(YEARLY_SAVING).is_some_and(|&saving| saving != 0.0);
    let baselines: Vec<_> = baselines.iter().filter(is_active).collect();
    let cell = |value: Option<f64>| html! { td.number { @if let Some(value) = value { (format!("{value:.2}")) } } };
    html! {
        section #saving {
            h2 { "Saving" }
            p.muted {
                "What the battery takes off the bill, in the price's currency, after wear and net of the change in stored "
                "energy. An episode is a week, unless the spec says otherwise. Each season shows its mean episode, and "
                "counts the same in the year."
            }
            .scroll { table {
                thead { tr { th {} th.number { "policy" } @for baseline in &baselines { th.number { (baseline.name) } } } }
                tbody { @for (name, caption) in ROWS { @if let Some(score) = results.final_score(name) { tr {
                    td { (caption) }
                    (cell(Some(score.value)))
                    @for baseline in &baselines { (cell(baseline.metrics.get(name).copied())) }
                } } } }
            } }
        }
    }
}
