//! The schedule of settings that population-based training has found, and the section that shows it.

use maud::{Markup, html};
use rollgrid_common::sweep::Params;

use crate::configuration::{Configuration, format_value};
use crate::results::Results;

/// The settings with which a configuration's policies trained, from one round until the next entry's.
pub struct ScheduleEntry {
    /// Rounds count from 1.
    pub round: usize,
    /// This much of the budget had been used when the round began, from 0 to 1.
    pub from_share: f64,
    pub params: Params,
}

impl Results<'_> {
    /// Gives the schedule that produced a configuration's policies. It is empty without population-based training.
    pub fn schedule(&self, configuration: &Configuration<'_>) -> Vec<ScheduleEntry> {
        let stored = configuration.trials.iter().find_map(|trial| serde_json::from_str(&trial.schedule_json).ok());
        let rounds: Vec<(usize, Params)> = stored.unwrap_or_default();
        let entry = |(stage, params): (usize, Params)| ScheduleEntry {
            round: stage + 1,
            from_share: stage as f64 / self.sweep.stages() as f64,
            params,
        };
        rounds.into_iter().map(entry).collect()
    }

    /// Gives the best configuration's schedule as a table, with its header. It is empty if there is none.
    pub fn schedule_table(&self) -> Vec<Vec<String>> {
        let schedule = self.best().map(|best| self.schedule(best)).unwrap_or_default();
        let Some(first) = schedule.first() else { return Vec::new() };
        let header = ["from round", "of the budget"].map(String::from).into_iter().chain(first.params.keys().cloned());
        let rows = schedule.iter().map(|entry| {
            let when = [entry.round.to_string(), format!("{:.0}%", 100.0 * entry.from_share)];
            when.into_iter().chain(entry.params.values().map(format_value)).collect()
        });
        std::iter::once(header.collect()).chain(rows).collect()
    }
}

pub(crate) fn schedule_section(results: &Results<'_>) -> Markup {
    let table = results.schedule_table();
    let Some((header, rows)) = table.split_first() else { return html! {} };
    html! {
        section #schedule {
            h2 { "Schedule" }
            p.muted { "The best configuration's policies trained with these settings, its donors' included." }
            .scroll { table {
                thead { tr { @for cell in header { th.number { (cell) } } } }
                tbody { @for row in rows { tr { @for cell in row { td.number { (cell) } } } } }
            } }
        }
    }
}
