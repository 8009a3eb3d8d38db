//! The load, PV and price series of one or more homes.

use rollgrid_common::Result;

use crate::series;
use crate::table::Table;

pub struct Data {
    pub step_seconds: u32,
    pub pv: Series,
    pub price: Series,
    pub loads: Vec<(String, Series)>,
}

pub struct Series {
    pub values: Vec<f64>,
    pub max: f64,
    /// The mean of the hour that starts at each row, or the value itself where steps are longer.
    hourly: Vec<f32>,
    rows_per_hour: usize,
}

impl Data {
    pub fn parse(file: &[u8]) -> Result<Self> {
        let table = Table::parse(file)?;
        let (pv, price) = (table.column("pv")?, table.column("price")?);
        let loads: Vec<_> = table.names().enumerate().filter(|(_, name)| name.starts_with("load")).collect();
        if loads.is_empty() {
            return Err(table.missing("whose name starts with `load`"));
        }
        let step_seconds = series::step_seconds(&table)?;
        let series = |column| Ok(Series::new(table.numbers(column)?, step_seconds));
        let loads = loads.into_iter().map(|(column, name)| Ok((name.to_owned(), series(column)?)));
        Ok(Self { step_seconds, pv: series(pv)?, price: series(price)?, loads: loads.collect::<Result<_>>()? })
    }

    pub fn rows(&self) -> usize {
        self.pv.values.len()
    }

    pub fn step_hours(&self) -> f64 {
        f64::from(self.step_seconds) / 3600.0
    }

    /// How many rows cover `hours`.
    pub fn rows_in(&self, hours: u32) -> usize {
        (hours * 3600).div_ceil(self.step_seconds) as usize
    }
}

impl Series {
    pub fn new(values: Vec<f64>, step_seconds: u32) -> Self {
        let rows_per_hour = 3600u32.div_ceil(step_seconds) as usize;
        let hour = |row: usize| &values[row..values.len().min(row + rows_per_hour)];
        let hourly = (0..values.len()).map(|row| (hour(row).iter().sum::<f64>() / hour(row).len() as f64) as f32);
        Self { max: values.iter().copied().fold(0.0, f64::max), hourly: hourly.collect(), rows_per_hour, values }
    }

    /// The factor that makes the series peak at `peak`.
    pub fn scale_to(&self, peak: f64) -> f64 {
        if self.max > 0.0 { peak / self.max } else { 0.0 }
    }

    /// The value at `row`, then the mean of each following hour. Past the end of the data, the last value holds.
    #[inline]
    pub fn forecast(&self, row: usize, forecast: &mut [f32]) {
        let last = self.values.len() - 1;
        match self.hourly.get(row..row + forecast.len()) {
            Some(hours) if self.rows_per_hour == 1 => forecast.copy_from_slice(hours),
            _ => {
                forecast[0] = self.values[row.min(last)] as f32;
                for (hour, value) in forecast[1..].iter_mut().enumerate() {
                    *value = self.hourly[last.min(row + 1 + hour * self.rows_per_hour)];
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forecast_is_the_present_step_then_hourly_means() {
        let mut forecast = [0.0; 4];
        Series::new((0..12).map(f64::from).collect(), 900).forecast(1, &mut forecast);
        assert_eq!(forecast, [1.0, 3.5, 7.5, 10.5]);
        Series::new(vec![0.0, 1.0, 2.0], 3600).forecast(1, &mut forecast);
        assert_eq!(forecast, [1.0, 2.0, 2.0, 2.0]);
    }
}
