//! One series, prepared for quick forecasts.

use super::settings::Forecast;

/// A forecast from the past is a mean over so many days.
const HISTORY_DAYS: usize = 7;

/// A value for each row.
pub struct Series {
    pub values: Vec<f64>,
    pub mean: f64,
    max: f64,
    /// Each row has the mean of the hour that starts there, or its own value where steps are longer.
    hourly_means: Vec<f32>,
    /// Each row has the mean of `hourly_means` there and at the same time on the six days before. That is what is
    /// expected a day after it.
    usual_means: Vec<f32>,
    rows_per_hour: usize,
    rows_per_day: usize,
}

/// Counts the rows that one number of a forecast stands for, after the first.
pub fn rows_per_hour(step_seconds: u32) -> usize {
    3600u32.div_ceil(step_seconds) as usize
}

impl Series {
    pub fn new(values: Vec<f64>, step_seconds: u32) -> Self {
        let rows_per_hour = rows_per_hour(step_seconds);
        let rows_per_day = (86_400 / step_seconds) as usize;
        let hourly_mean = |row: usize| {
            let hour = &values[row..values.len().min(row + rows_per_hour)];
            (hour.iter().sum::<f64>() / hour.len() as f64) as f32
        };
        let hourly_means: Vec<f32> = (0..values.len()).map(hourly_mean).collect();
        let usual_mean = |row: usize| {
            let earlier = hourly_means[..=row].iter().rev().step_by(rows_per_day).take(HISTORY_DAYS);
            earlier.clone().sum::<f32>() / earlier.len() as f32
        };
        let usual_means = (0..values.len()).map(usual_mean).collect();
        let max = values.iter().copied().fold(0.0, f64::max);
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        Self { values, mean, max, hourly_means, usual_means, rows_per_hour, rows_per_day }
    }

    /// Returns the factor that makes the series peak at `peak`.
    pub fn scale_to(&self, peak: f64) -> f64 {
        if self.max > 0.0 { peak / self.max } else { 0.0 }
    }

    /// Writes the value at `row`, then the expected mean of each following hour.
    #[inline]
    pub fn forecast(&self, kind: Forecast, row: usize, forecast: &mut [f32]) {
        match kind {
            Forecast::Exact => self.foresee(row, forecast),
            Forecast::Past => self.extrapolate(row.min(self.values.len() - 1), forecast),
        }
    }

    /// Past the end of the data, the last value holds.
    #[inline]
    fn foresee(&self, row: usize, forecast: &mut [f32]) {
        let last = self.values.len() - 1;
        match self.hourly_means.get(row..row + forecast.len()) {
            Some(hours) if self.rows_per_hour == 1 => forecast.copy_from_slice(hours),
            _ => {
                forecast[0] = self.values[row.min(last)] as f32;
                for (hour, value) in forecast[1..].iter_mut().enumerate() {
                    *value = self.hourly_means[last.min(row + 1 + hour * self.rows_per_hour)];
                }
            }
        }
    }

    /// Reads no row after `row`. Where an hour has no day before it, the present value holds.
    #[inline]
    fn extrapolate(&self, row: usize, forecast: &mut [f32]) {
        let present = self.values[row] as f32;
        forecast[0] = present;
        // The same time of day last came so many rows before the next row.
        let mut rows_back = self.rows_per_day;
        for value in &mut forecast[1..] {
            // Where that hour is not over yet, the one of the day before stands in for it.
            if rows_back < self.rows_per_hour {
                rows_back += self.rows_per_day;
            }
            *value = (row + 1).checked_sub(rows_back).map_or(present, |earlier| self.usual_means[earlier]);
            rows_back -= self.rows_per_hour;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forecast_is_the_present_step_then_hourly_means() {
        let mut forecast = [0.0; 4];
        Series::new((0..12).map(f64::from).collect(), 900).forecast(Forecast::Exact, 1, &mut forecast);
        assert_eq!(forecast, [1.0, 3.5, 7.5, 10.5]);
        Series::new(vec![0.0, 1.0, 2.0], 3600).forecast(Forecast::Exact, 1, &mut forecast);
        assert_eq!(forecast, [1.0, 2.0, 2.0, 2.0]);
    }

    #[test]
    fn the_past_suggests_each_hours_mean_over_seven_days() {
        let series = Series::new((0..240).map(f64::from).collect(), 3600);
        let mut forecast = [0.0; 27];
        series.forecast(Forecast::Past, 200, &mut forecast);
        // The middle one of seven earlier days is 96 hours back.
        assert_eq!(forecast[..3], [200.0, 105.0, 106.0]);
        assert_eq!(forecast[24..], [128.0, 105.0, 106.0]);
        series.forecast(Forecast::Past, 22, &mut forecast);
        assert_eq!(forecast[..4], [22.0, 22.0, 0.0, 1.0]);
    }

    #[test]
    fn a_forecast_from_the_past_knows_nothing_of_any_later_row() {
        for step_seconds in [900, 2700, 3600, 7200, 86_400] {
            for row in [0, 1, 23, 24, 95, 96, 400, 999] {
                let forecast_if_followed_by = |later: f64| {
                    let values = (0..1000).map(|other| if other <= row { (other % 17) as f64 } else { later });
                    let mut forecast = [0.0; 168];
                    Series::new(values.collect(), step_seconds).forecast(Forecast::Past, row, &mut forecast);
                    forecast
                };
                assert_eq!(forecast_if_followed_by(0.0), forecast_if_followed_by(99.0), "{step_seconds} s, row {row}");
            }
        }
    }
}
