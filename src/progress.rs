//! Progress on standard error: a bar on a terminal, and a line now and then elsewhere.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use rollgrid_common::spec::Stop;
use rollgrid_common::text::grouped;
use rollgrid_proto::{RunStatus, State};

use crate::console;

const LINE_INTERVAL: Duration = Duration::from_secs(5);
const BAR_LENGTH: u64 = 1000;

pub struct Meter {
    stop: Stop,
    bar: Option<ProgressBar>,
    began: Instant,
    last_line: Instant,
    warnings_shown: usize,
}

impl Meter {
    pub fn new(stop: Stop) -> Self {
        let style = ProgressStyle::with_template("{elapsed:>4} {bar:24} {percent:>3}%  {wide_msg}").ok();
        let bar = style
            .filter(|_| std::io::stderr().is_terminal())
            .map(|style| ProgressBar::new(BAR_LENGTH).with_style(style));
        Self { stop, bar, began: Instant::now(), last_line: Instant::now(), warnings_shown: 0 }
    }

    pub fn show(&mut self, status: &RunStatus) {
        for warning in status.warnings.iter().skip(self.warnings_shown) {
            let report = || console::report(format_args!("warning: {warning}"));
            self.bar.as_ref().map_or_else(report, |bar| bar.suspend(report));
            self.warnings_shown += 1;
        }
        let progress = status.trials.first().and_then(|trial| trial.progress).unwrap_or_default();
        let share = |done: u64, limit: Option<u64>| limit.map_or(0.0, |limit| done as f64 / limit as f64);
        let share =
            share(progress.steps, self.stop.steps).max(share(progress.iterations, self.stop.iterations)).min(1.0);
        let message = match (status.trials.iter().find_map(|trial| trial.waiting_for.as_ref()), progress.train_return) {
            (Some(device), _) => format!("waiting for a worker with the device `{device}`"),
            _ if status.slots == 0 => "waiting for a worker".to_owned(),
            _ if status.state() == State::Queued => "queued".to_owned(),
            (_, None) => format!("{} steps", grouped(progress.steps)),
            (_, Some(mean)) => format!("{} steps, training return {mean:.2}", grouped(progress.steps)),
        };
        if let Some(bar) = &self.bar {
            bar.set_position((share * BAR_LENGTH as f64) as u64);
            bar.set_message(message);
        } else if self.last_line.elapsed() >= LINE_INTERVAL {
            self.last_line = Instant::now();
            console::report(format_args!("{:>4} s {:>3.0}%  {message}", self.began.elapsed().as_secs(), 100.0 * share));
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
