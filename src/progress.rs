//! Progress on standard error: a bar on a terminal, and a line now and then elsewhere.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use rollgrid_common::spec::Stop;
use rollgrid_common::text::grouped;
use rollgrid_proto::{RunStatus, State};

use crate::{console, summary};

const LINE_INTERVAL: Duration = Duration::from_secs(5);
const RUNNING_SHOWN: usize = 8;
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
        if self.bar.is_none() && self.last_line.elapsed() < LINE_INTERVAL {
            return;
        }
        let (share, doing) = if status.sweep.is_some() { of_sweep(status) } else { self.of_trial(status) };
        let message = match status.trials.iter().find_map(|trial| trial.waiting_for.as_ref()) {
            Some(device) => format!("waiting for a worker with the device `{device}`"),
            _ if status.slots == 0 => "waiting for a worker".to_owned(),
            _ if status.state() == State::Queued => "queued".to_owned(),
            _ => doing,
        };
        if let Some(bar) = &self.bar {
            bar.set_position((share * BAR_LENGTH as f64) as u64);
            bar.set_message(message);
        } else {
            self.last_line = Instant::now();
            console::report(format_args!("{:>4} s {:>3.0}%  {message}", self.began.elapsed().as_secs(), 100.0 * share));
        }
    }

    fn of_trial(&self, status: &RunStatus) -> (f64, String) {
        let progress = status.trials.first().and_then(|trial| trial.progress).unwrap_or_default();
        let share = |done: u64, limit: Option<u64>| limit.map_or(0.0, |limit| done as f64 / limit as f64);
        let share = share(progress.steps, self.stop.steps).max(share(progress.iterations, self.stop.iterations));
        let mean = progress.train_return.map(|mean| format!(", training return {mean:.2}")).unwrap_or_default();
        (share.min(1.0), format!("{} steps{mean}", grouped(progress.steps)))
    }
}

fn of_sweep(status: &RunStatus) -> (f64, String) {
    let planned = status.sweep.as_ref().map_or(0, |sweep| sweep.planned_trials);
    let all = planned + status.trials.iter().filter(|trial| trial.is_confirmation).count() as u64;
    let ended = status.trials.iter().filter(|trial| trial.state().has_ended()).count();
    (ended as f64 / all.max(1) as f64, format!("trials: {}", summary::counts(status)))
}

/// The view of `status --watch`. On a terminal each one takes the place of the last.
#[derive(Default)]
pub struct Board {
    drawn: Option<Instant>,
}

impl Board {
    pub fn show(&mut self, status: &RunStatus) {
        let is_terminal = std::io::stderr().is_terminal();
        let interval = if is_terminal { Duration::from_secs(1) } else { LINE_INTERVAL };
        if status.state().has_ended() || self.drawn.is_some_and(|drawn| drawn.elapsed() < interval) {
            return;
        }
        self.drawn = Some(Instant::now());
        let running = status.trials.iter().filter(|trial| status.sweep.is_some() && trial.state() == State::Running);
        let rows = running.take(RUNNING_SHOWN).map(|trial| {
            let progress = trial.progress.unwrap_or_default();
            let mean = progress.train_return.map(|mean| format!("training return {mean:.2}")).unwrap_or_default();
            vec![
                format!("#{} seed {}", trial.configuration, trial.seed),
                format!("{} steps", grouped(progress.steps)),
                mean,
            ]
        });
        let (clear, rate) = (if is_terminal { "\x1b[H\x1b[J" } else { "" }, grouped(status.steps_per_second as u64));
        console::report(format_args!(
            "{clear}{}\n\n{} workers with {} slots, {rate} steps/s\n{}",
            summary::to_text(status),
            status.workers,
            status.slots,
            console::table(&rows.collect::<Vec<_>>(), 1)
        ));
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
