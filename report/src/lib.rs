//! A run's results as JSON, CSV, TensorBoard events and HTML pages. The report and the dashboard are the same pages.
//!
//! Nothing here has I/O. All text that a user gave passes through `maud` or the CSV writer, and so stays text.

mod chart;
mod cluster;
mod curves;
mod effects;
mod frame;
mod leaderboard;
mod page;
mod results;
mod tables;
mod tensorboard;

pub use cluster::{Cluster, RunRow, WorkerRow, cluster_page, notice_page};
pub use page::{Extras, run_page};
pub use results::{Configuration, Results, show};
pub use tables::history_csv;
pub use tensorboard::events;

/// The most rows in a table of runs, workers or trials.
pub const ROWS: usize = 50;
