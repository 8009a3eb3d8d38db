//! The dashboard's first page.

use maud::html;
use rollgrid_common::spec::Device;
use rollgrid_common::text::grouped;
use rollgrid_proto::State;

use crate::ROWS;
use crate::chart::{Axis, Chart, compact};
use crate::frame::{badge, frame, tiles};

pub struct Cluster {
    pub run_count: usize,
    /// The ones to show.
    pub runs: Vec<RunRow>,
    pub workers: Vec<WorkerRow>,
    /// How many seconds ago, and the steps a second then. The latest is last.
    pub throughput: Vec<(f64, f64)>,
}

pub struct RunRow {
    pub id: String,
    pub name: String,
    pub state: State,
    pub trials: u64,
    pub ended: u64,
    pub failed: u64,
}

pub struct WorkerRow {
    pub name: String,
    pub slots: u32,
    pub busy: u32,
    pub device: Option<Device>,
}

pub fn notice_page(notice: &str) -> String {
    frame("rollgrid", true, html! { header { h1 { "rollgrid" } p { (notice) } } })
}

pub fn cluster_page(cluster: &Cluster) -> String {
    let Cluster { run_count, runs, workers, throughput } = cluster;
    let sum = |count: fn(&WorkerRow) -> u32| grouped(workers.iter().map(|worker| u64::from(count(worker))).sum());
    let headlines = [
        (grouped(*run_count as u64), "runs"),
        (grouped(workers.len() as u64), "workers"),
        (format!("{} of {}", sum(|worker| worker.busy), sum(|worker| worker.slots)), "slots busy"),
        (compact(throughput.last().map_or(0.0, |&(_, rate)| rate.round())), "steps a second"),
    ];
    let points = || throughput.iter().map(|&(ago, rate)| (-ago, rate));
    let (x, y) = (points().map(|point| point.0).chain([-30.0, 0.0]), points().map(|point| point.1).chain([0.0, 1.0]));
    let mut chart = Chart::new(Axis::fit(x, false, 0.0), Axis::fit(y, false, 0.0));
    chart.band("c0", &points().map(|(x, y)| (x, [0.0, y])).collect::<Vec<_>>());
    chart.line("c0", points());
    let body = html! {
        header { h1 { "rollgrid" } (tiles(headlines.map(|(figure, caption)| (figure, caption.to_owned())).into())) }
        section #runs {
            h2 { "Runs" }
            @if runs.is_empty() { p.muted { "None yet. Send one with " code { "rollgrid submit" } "." } } @else {
                .scroll { table {
                    thead { tr { th { "Run" } th { "State" } th.wide {} th.number { "Trials ended" } th.number.wide { "Failed" } } }
                    tbody { @for run in runs { tr {
                        td { a href={ "runs/" (run.id) } { (run.name) } small { (run.id) } }
                        td { (badge(run.state)) }
                        td.wide.forest { progress max=(run.trials) value=(run.ended) {} }
                        td.number { (grouped(run.ended)) " of " (grouped(run.trials)) }
                        td.number.wide { (grouped(run.failed)) }
                    } } }
                } }
            }
            @if *run_count > runs.len() { p.muted { code { "rollgrid status" } " lists the older ones." } }
        }
        section #throughput { h2 { "Throughput" } (chart.draw("Environment steps a second", "by seconds before now", 140)) }
        section #workers {
            h2 { "Workers" }
            @if workers.is_empty() { p.muted { "None is connected. Start one with " code { "rollgrid worker" } "." } } @else {
                .scroll { table {
                    thead { tr { th { "Worker" } th { "Device" } th.wide {} th.number { "Slots busy" } } }
                    tbody { @for worker in workers.iter().take(ROWS) { tr {
                        td { (worker.name) }
                        td { (worker.device.map_or("none".to_owned(), |device| device.to_string())) }
                        td.wide.forest { progress max=(worker.slots) value=(worker.busy) {} }
                        td.number { (worker.busy) " of " (worker.slots) }
                    } } }
                } }
            }
            @if workers.len() > ROWS { p.muted { "And " (grouped((workers.len() - ROWS) as u64)) " more." } }
        }
    };
    frame("rollgrid", true, body)
}
