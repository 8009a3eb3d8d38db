//! Progress on standard error: a bar on a terminal, and a line now and then elsewhere.

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use rollgrid_common::spec::Stop;
use rollgrid_common::text::grouped;
use rollgrid_proto::{RunStatus, State, TrialStatus};

use crate::{console, summary};

/// Where standard error is no terminal, progress is written this seldom, unless ROLLGRID_PROGRESS_SECONDS says otherwise.
const LINE_INTERVAL: Duration = Duration::from_secs(5);
const REDRAW_INTERVAL: Duration = Duration::from_secs(1);
const MAX_RUNNING_TRIALS: usize = 8;
const BAR_LENGTH: u64 = 1000;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

/// Shows the progress and the warnings of a run while `run` or `submit --wait` waits for it.
pub struct ProgressDisplay {
    stop: Stop,
    /// There is a bar only on a terminal.
    bar: Option<ProgressBar>,
    started_at: Instant,
    last_line_at: Instant,
    warnings_shown: BTreeSet<String>,
}

/// How far a run has come.
struct Completion {
    /// This is the share of the work that is done, from 0 to 1.
    share: f64,
    description: String,
}

impl ProgressDisplay {
    pub fn new(stop: Stop) -> Self {
        let style = ProgressStyle::with_template("{elapsed:>4} {bar:24} {percent:>3}%  {wide_msg}").ok();
        let bar = style
            .filter(|_| std::io::stderr().is_terminal())
            .map(|style| ProgressBar::new(BAR_LENGTH).with_style(style));
        Self { stop, bar, started_at: Instant::now(), last_line_at: Instant::now(), warnings_shown: BTreeSet::new() }
    }

    /// Brings the display up to date with the run's latest status.
    pub fn show(&mut self, status: &RunStatus) {
        self.show_new_warnings(status);
        if self.bar.is_none() && self.last_line_at.elapsed() < line_interval() {
            return;
        }
        let Completion { share, description } =
            if status.sweep.is_some() { sweep_completion(status) } else { trial_completion(status, &self.stop) };
        let message = reason_for_waiting(status).unwrap_or(description);
        if let Some(bar) = &self.bar {
            bar.set_position((share * BAR_LENGTH as f64) as u64);
            bar.set_message(message);
        } else {
            self.last_line_at = Instant::now();
            let seconds = self.started_at.elapsed().as_secs();
            console::report(format_args!("{seconds:>4} s {:>3.0}%  {message}", 100.0 * share));
        }
    }

    fn show_new_warnings(&mut self, status: &RunStatus) {
        for warning in status.warnings.iter().filter(|&warning| self.warnings_shown.insert(warning.clone())) {
            let line = format!("warning: {warning}");
            match &self.bar {
                Some(bar) => bar.suspend(|| console::report(line)),
                None => console::report(line),
            }
        }
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}

fn line_interval() -> Duration {
    let seconds = std::env::var("ROLLGRID_PROGRESS_SECONDS").ok().and_then(|seconds| seconds.parse().ok());
    seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).unwrap_or(LINE_INTERVAL)
}

fn reason_for_waiting(status: &RunStatus) -> Option<String> {
    if let Some(reason) = &status.waiting {
        return reason.lines().next().map(str::to_owned);
    }
    match status.trials.iter().find_map(|trial| trial.waiting_for.as_ref()) {
        Some(device) => Some(format!("waiting for a worker with the device `{device}`")),
        None if status.state() == State::Queued => Some("queued".to_owned()),
        None => None,
    }
}

/// A single trial is measured against whichever of its limits it is closest to.
fn trial_completion(status: &RunStatus, stop: &Stop) -> Completion {
    let progress = status.trials.first().and_then(|trial| trial.progress).unwrap_or_default();
    let share_of = |done: u64, limit: Option<u64>| limit.map_or(0.0, |limit| done as f64 / limit as f64);
    let share = share_of(progress.steps, stop.steps).max(share_of(progress.iterations, stop.iterations));
    let train_return = progress.train_return.map(|mean| format!(", training return {mean:.2}")).unwrap_or_default();
    Completion { share: share.min(1.0), description: format!("{} steps{train_return}", grouped(progress.steps)) }
}

/// A sweep is measured by the trials that have ended.
fn sweep_completion(status: &RunStatus) -> Completion {
    let planned = status.sweep.as_ref().map_or(0, |sweep| sweep.planned_trials);
    let confirmations = status.trials.iter().filter(|trial| trial.is_confirmation).count() as u64;
    let ended = status.trials.iter().filter(|trial| trial.state().has_ended()).count();
    Completion {
        share: ended as f64 / (planned + confirmations).max(1) as f64,
        description: format!("trials: {}", summary::trial_counts(status)),
    }
}

/// Draws the view of `status --watch`. On a terminal, each view takes the place of the last.
#[derive(Default)]
pub struct WatchView {
    drawn_at: Option<Instant>,
}

impl WatchView {
    /// Draws the run's status, unless the run has ended or was drawn a moment ago.
    pub fn show(&mut self, status: &RunStatus) {
        let is_terminal = std::io::stderr().is_terminal();
        let interval = if is_terminal { REDRAW_INTERVAL } else { line_interval() };
        if status.state().has_ended() || self.drawn_at.is_some_and(|drawn_at| drawn_at.elapsed() < interval) {
            return;
        }
        self.drawn_at = Some(Instant::now());
        let running = status.trials.iter().filter(|trial| status.sweep.is_some() && trial.state() == State::Running);
        let rows: Vec<_> = running.take(MAX_RUNNING_TRIALS).map(running_trial_row).collect();
        let clear = if is_terminal { CLEAR_SCREEN } else { "" };
        let rate = grouped(status.steps_per_second as u64);
        console::report(format_args!(
            "{clear}{}\n\n{} workers with {} slots, {rate} steps/s\n{}",
            summary::to_text(status),
            status.workers,
            status.slots,
            console::table(&rows, 1)
        ));
    }
}

fn running_trial_row(trial: &TrialStatus) -> Vec<String> {
    let progress = trial.progress.unwrap_or_default();
    vec![
        format!("#{} seed {}", trial.configuration, trial.seed),
        format!("{} steps", grouped(progress.steps)),
        progress.train_return.map(|mean| format!("training return {mean:.2}")).unwrap_or_default(),
    ]
}
