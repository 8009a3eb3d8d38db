//! The load, PV and price series of one or more homes.

use rollgrid_common::spec::Files;
use rollgrid_common::{Error, Result};
use rollgrid_series::{Aligned, Need, Presence, Unit, align};

use super::settings::{self, Settings};

pub struct Data {
    pub step_seconds: u32,
    pub pv: Series,
    pub price: Series,
    pub loads: Vec<(String, Series)>,
    pub notes: Vec<String>,
}

pub struct Series {
    pub values: Vec<f64>,
    pub max: f64,
    /// The mean of the hour that starts at each row, or the value itself where steps are longer.
    hourly: Vec<f32>,
    rows_per_hour: usize,
}

impl Data {
    /// None, unless the settings name some.
    pub fn read(settings: &Settings, files: &Files) -> Result<Option<Self>> {
        if let Some(minutes) = settings.step_minutes.filter(|minutes| 1440 % minutes != 0 || !settings.has_data()) {
            return Err(Error::setting("env.step_minutes", format!("cannot be {minutes}"))
                .help("it must divide a day, and needs data of your own"));
        } else if !settings.has_data() {
            return Ok(None);
        }
        let unit = if settings.unit == settings::Unit::Kw { Unit::Kw } else { Unit::Kwh };
        let needs = [
            ("load", &settings.load, unit, Presence::Several),
            ("pv", &settings.pv, unit, Presence::One),
            ("price", &settings.price, Unit::PerKwh, Presence::One),
        ];
        let needs = needs.map(|(key, source, unit, presence)| Need {
            key,
            source: source.as_ref(),
            column: key,
            unit,
            presence,
        });
        let step = settings.step_minutes.map(|minutes| 60 * minutes);
        let Aligned { step_seconds, columns: [loads, mut pv, mut price], notes, .. } =
            align(files, settings.data.as_ref(), settings.format.as_ref(), needs, step)?;
        let series = |(name, values)| (name, Series::new(values, step_seconds));
        let (pv, price) = (series(pv.remove(0)).1, series(price.remove(0)).1);
        Ok(Some(Self { step_seconds, pv, price, loads: loads.into_iter().map(series).collect(), notes }))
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
