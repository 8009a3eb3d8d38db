//! Chooses the home, the time and the charge that an episode starts with, or reads them from a file.

use std::ops::RangeInclusive;

use rollgrid_common::{Result, Stream, text};
use rollgrid_series::{Row, Table};

use super::battery::Battery;
use super::data::Data;
use super::holdout::Subset;
use super::settings::{Scaling, Settings};

/// All that sets one episode apart from another, but for the errors of its forecasts.
pub struct Scenario {
    /// This is the home's index among the data's loads.
    pub load: usize,
    pub start_row: usize,
    /// The prices come from so many rows later.
    pub price_shift: isize,
    pub soc: f64,
    /// The load is scaled to peak at so many kW, or else left as it is.
    pub contracted_kva: Option<f64>,
    /// The PV is scaled to peak at so many kW, or else left as it is.
    pub pv_kwp: Option<f64>,
}

/// Makes the scenarios that fit an environment.
pub struct Scenarios<'a> {
    pub settings: &'a Settings,
    pub data: &'a Data,
    pub battery: &'a Battery,
    pub episode_length: usize,
}

impl Scenarios<'_> {
    /// Draws a scenario for training.
    pub fn draw(&self, subset: &Subset, random: &mut Stream) -> Scenario {
        let soc = random.uniform(self.battery.min_soc, self.battery.max_soc);
        let load = subset.loads.start + random.index(subset.loads.len());
        let start_row = subset.start_rows[random.index(subset.start_rows.len())];
        let contracted_kva = self.contracted_kva(random.index(self.contract_count()));
        let price_shift = if self.settings.mix_days { self.draw_shift(subset, start_row, random) } else { 0 };
        Scenario { load, start_row, price_shift, soc, contracted_kva, pv_kwp: contracted_kva.map(pv_kwp_for) }
    }

    /// Draws the distance to another of the subset's starts that is at the same time of day.
    fn draw_shift(&self, subset: &Subset, start_row: usize, random: &mut Stream) -> isize {
        let rows_per_day = self.data.rows_in(24);
        let same_time = (start_row % rows_per_day..self.data.rows()).step_by(rows_per_day);
        let candidates: Vec<usize> = same_time.filter(|row| subset.start_rows.binary_search(row).is_ok()).collect();
        candidates[random.index(candidates.len())] as isize - start_row as isize
    }

    /// Returns one scenario of a held-out set, in which every load meets every start. The contracts take turns, and
    /// move on with each repeat of the set.
    pub fn held_out(&self, subset: &Subset, index: usize) -> Scenario {
        let start_index = index % subset.start_rows.len();
        let pass = index / subset.start_rows.len();
        let load_index = pass % subset.loads.len();
        let repeat = pass / subset.loads.len();
        let contracted_kva = self.contracted_kva(repeat + load_index + start_index);
        Scenario {
            load: subset.loads.start + load_index,
            start_row: subset.start_rows[start_index],
            price_shift: 0,
            soc: self.battery.middle_soc(),
            contracted_kva,
            pv_kwp: contracted_kva.map(pv_kwp_for),
        }
    }

    /// Reads the scenario in `row`, which is at `index` among the rows of a file of episodes.
    pub fn read(&self, table: &Table, row: Row<'_>, index: usize) -> Result<Scenario> {
        let load = self.read_load(table, row)?;
        let start_column = table.column("start_row")?;
        let start_row = number_within(row, start_column, 0.0..=(self.data.rows() - self.episode_length) as f64)?;
        if start_row.fract() != 0.0 {
            return Err(row.error(start_column, "is not a whole number").help("count data rows from 0"));
        }
        let optional =
            |name, range| table.find_column(name)?.map(|column| number_within(row, column, range)).transpose();
        let contracted_kva = optional("contracted_kva", 0.0..=1e6)?.or(self.contracted_kva(index));
        let pv_kwp = optional("pv_kwp", 0.0..=1e6)?.or(contracted_kva.map(pv_kwp_for));
        let soc = optional("soc", self.battery.min_soc..=self.battery.max_soc)?.unwrap_or(self.battery.middle_soc());
        Ok(Scenario { load, start_row: start_row as usize, price_shift: 0, soc, contracted_kva, pv_kwp })
    }

    /// Finds the load that a row names. Where the data has only one, the file need not name it.
    fn read_load(&self, table: &Table, row: Row<'_>) -> Result<usize> {
        let column = match table.column("load") {
            Err(_) if self.data.loads.len() == 1 => return Ok(0),
            column => column?,
        };
        let name = row.text(column).to_lowercase();
        self.data.loads.iter().position(|load| load.name == name).ok_or_else(|| {
            let known_names = self.data.loads.iter().map(|load| load.name.as_str());
            row.error(column, "is not a load of this run's data").help(text::suggest(&name, known_names))
        })
    }

    /// Counts the contracted powers that there are to choose from. Leaving the loads as they are counts as one.
    fn contract_count(&self) -> usize {
        if self.settings.scaling == Scaling::Thesis { self.settings.contracted_kva.len() } else { 1 }
    }

    /// Returns each contracted power in turn as `index` rises, if loads are scaled at all.
    fn contracted_kva(&self, index: usize) -> Option<f64> {
        (self.settings.scaling == Scaling::Thesis).then(|| self.settings.contracted_kva[index % self.contract_count()])
    }
}

/// Returns the size of the PV that goes with a contracted power (section 3.4.4).
fn pv_kwp_for(contracted_kva: f64) -> f64 {
    match contracted_kva {
        ..5.75 => 1.0,
        ..=6.9 => 2.0,
        _ => 3.0,
    }
}

fn number_within(row: Row<'_>, column: usize, range: RangeInclusive<f64>) -> Result<f64> {
    let number = row.number(column)?;
    if !range.contains(&number) {
        let next_step = format!("with this run's data and battery, use {} to {}", range.start(), range.end());
        return Err(row.error(column, "is out of range").help(next_step));
    }
    Ok(number)
}
