//! A run's results as JSON, CSV, TensorBoard events and HTML pages. The report and the dashboard are the same pages.
//!
//! Nothing here has I/O. All text that a user gave passes through `maud` or the CSV writer, and so stays text.

mod axis;
mod baselines;
mod chart;
mod cluster;
mod configuration;
mod curves;
mod effects;
mod json;
mod layout;
mod leaderboard;
mod page;
mod pareto;
mod ranking;
mod results;
mod saving;
mod schedule;
mod tables;
mod tasks;
mod tensorboard;
mod verdict;
mod video;

pub use baselines::{BaselineScores, describe_defeat};
pub use cluster::{Cluster, RunRow, WorkerRow, cluster_page, notice_page};
pub use configuration::{Configuration, SweptSetting, params};
pub use layout::ROWS;
pub use page::{Extras, run_page};
pub use results::{Results, format_estimate};
pub use tables::{configurations_csv, history_csv, trials_csv};
pub use tensorboard::event_file;
pub use video::Video;
