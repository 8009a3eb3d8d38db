//! The scores of a sweep over several tasks in each task's own units, and the section that shows them.

use maud::{Markup, html};
use rollgrid_common::text::rounded;
use rollgrid_sweep::statistics::Estimate;

use crate::configuration::{Configuration, metric_values};
use crate::leaderboard::{MAX_CONFIGURATIONS, estimate_cell};
use crate::results::Results;

impl Results<'_> {
    /// Summarises the sweep's metric on one task's evaluation episodes, over a configuration's seeds.
    pub fn task_score(&self, configuration: &Configuration<'_>, task: &str) -> Option<Estimate> {
        let trials: Vec<_> = configuration.trials.iter().copied().filter(|trial| trial.task() == task).collect();
        self.estimate(&metric_values(&trials, &self.sweep.metric))
    }
}

pub(crate) fn tasks_section(results: &Results<'_>) -> Markup {
    let tasks = &results.sweep.tasks;
    html! {
        section #tasks {
            h2 { "Scores by task" }
            p.muted {
                "The evaluation " (results.sweep.metric) " in each task's own units. Under a task's name are the scores "
                "that count as 0 and as 1."
            }
            .scroll { table {
                thead { tr {
                    th { "Configuration" }
                    @for (index, name) in tasks.keys().enumerate() { th.number {
                        (name)
                        @if let Some(range) = results.scale.range(index) {
                            small { (rounded(range.worst)) " to " (rounded(range.best)) }
                        }
                    } }
                } }
                tbody { @for configuration in results.leaders(MAX_CONFIGURATIONS) {
                    @if configuration.rank.is_some() { tr {
                        td { b { (configuration.label()) } }
                        @for name in tasks.keys() { td.number { (estimate_cell(results.task_score(configuration, name))) } }
                    } }
                } }
            } }
        }
    }
}
