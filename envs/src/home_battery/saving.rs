//! What the battery saves: in an episode, by season, and in a year.

use rollgrid_common::Metrics;

use super::{HomeBattery, State};
use crate::{Aggregation, Split};

pub const SAVING: &str = "saving";
/// Each of these is the saving of the episodes whose middle lies in those months.
const SEASONS: [&str; 4] = ["saving_dec_feb", "saving_mar_may", "saving_jun_aug", "saving_sep_nov"];
const SPREADS: [(&str, Aggregation); 3] =
    [("saving_min", Aggregation::Min), ("saving_max", Aggregation::Max), ("saving_std", Aggregation::Deviation)];
/// A longer episode belongs to no one season.
const MAX_SEASONAL_HOURS: u32 = 31 * 24;
const HOURS_PER_YEAR: f64 = 8766.0;
/// A battery that saves nothing has this payback, so that it can still be ranked.
const MAX_PAYBACK_YEARS: f64 = 999.0;

pub fn aggregation(metric: &str) -> Aggregation {
    SPREADS.iter().find(|(name, _)| *name == metric).map_or(Aggregation::Mean, |&(_, aggregation)| aggregation)
}

impl HomeBattery {
    /// Adds the saving of a finished episode, under each name by which it is aggregated.
    ///
    /// The energy that the battery has gained or lost counts at what delivering it would bring at the episode's mean
    /// price. So emptying a battery that started half full saves nothing by itself.
    pub(super) fn add_saving(&self, state: &State, metrics: &mut Metrics) {
        let start_row = state.end_row - self.episode_length;
        let mean_price =
            self.data.price.values[state.price_row(start_row)..state.price_row(state.end_row)].iter().sum::<f64>()
                / self.episode_length as f64;
        let first_soc = state.first_soc.unwrap_or(self.battery.middle_soc());
        let gained_kwh = self.battery.deliverable_kwh(state.battery.soc) - self.battery.deliverable_kwh(first_soc);
        let gained_value = gained_kwh * (mean_price - self.settings.wear_cost).max(0.0);
        let saving = state.flows.cost_without_battery - state.flows.cost_with_wear() + gained_value;
        let names = SPREADS.map(|(name, _)| name).into_iter().chain([SAVING]).chain(self.season(start_row));
        metrics.extend(names.map(|name| (name.to_owned(), saving)));
        if self.settings.wear_cost > 0.0 {
            metrics.insert("wear".to_owned(), state.flows.wear);
        }
    }

    /// Names the season of the episode that starts at this row.
    fn season(&self, start_row: usize) -> Option<&'static str> {
        let month = self.data.calendar.at(start_row + self.episode_length / 2).month();
        (self.settings.episode_hours <= MAX_SEASONAL_HOURS).then_some(SEASONS[usize::from(month) % 12 / 3])
    }

    /// Adds the yearly saving and the payback to aggregated metrics. Each season counts the same, however many episodes
    /// it has.
    pub(super) fn add_yearly_saving(&self, metrics: &mut Metrics) {
        let mut savings: Vec<f64> = SEASONS.iter().filter_map(|&season| metrics.get(season).copied()).collect();
        if savings.is_empty() {
            savings.extend(metrics.get(SAVING));
        }
        if savings.is_empty() {
            return;
        }
        let episodes_per_year = HOURS_PER_YEAR / (self.episode_length as f64 * self.data.step_hours());
        let per_year = savings.iter().sum::<f64>() / savings.len() as f64 * episodes_per_year;
        metrics.insert("saving_per_year".to_owned(), per_year);
        let price = self.settings.purchase_cost + self.settings.purchase_cost_per_kwh * self.battery.capacity_kwh();
        if price > 0.0 {
            let years = if per_year > 0.0 { (price / per_year).min(MAX_PAYBACK_YEARS) } else { MAX_PAYBACK_YEARS };
            metrics.insert("payback_years".to_owned(), years);
        }
    }

    /// Says so if the evaluation episodes leave out a season.
    pub(super) fn seasons_note(&self) -> Option<String> {
        let start_rows = &self.holdout.subset(Split::Evaluation).start_rows;
        let is_scored = |&&season: &&&str| start_rows.iter().any(|&row| self.season(row) == Some(season));
        let count = SEASONS.iter().filter(is_scored).count();
        (1..SEASONS.len()).contains(&count).then(|| {
            format!("the scored weeks lie in {count} of the 4 seasons, so `saving_per_year` takes the others to be like those")
        })
    }
}
