//! What Prometheus is told. Everything is read from the coordinator's state at the time of the scrape.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use rollgrid_common::spec::Device;
use rollgrid_proto::State;

use crate::Coordinator;
use crate::scheduler::Load;

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Counts since this coordinator became the leader.
#[derive(Default)]
pub(crate) struct Counters {
    pub steps: Counter,
    pub checkpoints: Counter,
    pub workers_left: Counter,
}

/// A standby says only that it is one, so sums over all coordinators are right.
pub(crate) fn render(leader: Option<Coordinator>) -> String {
    let mut registry = Registry::with_prefix("rollgrid");
    gauge(&mut registry, "leader", "Whether this coordinator leads", usize::from(leader.is_some()));
    if let Some(leader) = leader {
        let (state, Counters { steps, checkpoints, workers_left }) = (leader.state(), &leader.0.counters);
        gauge(&mut registry, "workers", "Connected workers", state.links.len());
        let loads = [None, Some(Device::Cpu), Some(Device::Cuda)].map(|device| (device, state.scheduler.load(device)));
        let mut by_device = |name, help, read: fn(&Load) -> usize| {
            let values = loads
                .iter()
                .map(|(device, load)| (device.map_or("none".to_owned(), |device| device.to_string()), read(load)));
            gauges(&mut registry, name, help, "device", values);
        };
        by_device("slots", "Slots of the workers that offer this device", |load| load.slots);
        by_device("queue_depth", "Trials and jobs waiting for a slot", |load| load.waiting);
        by_device("slots_wanted", "Trials and jobs running or waiting", |load| load.running + load.waiting);
        let trials: Vec<State> = state.runs.values().flat_map(|run| run.trial_states()).collect();
        let states = [State::Queued, State::Running, State::Succeeded, State::Pruned, State::Failed, State::Cancelled];
        let counts = states.map(|state| (state.name(), trials.iter().filter(|&&found| found == state).count()));
        gauges(&mut registry, "trials", "Trials in each state", "state", counts);
        registry.register("steps", "Environment steps that have reached a checkpoint", steps.clone());
        registry.register("checkpoints", "Checkpoints saved", checkpoints.clone());
        registry.register("workers_left", "Workers that left or were lost", workers_left.clone());
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).expect("writing to a string cannot fail");
    text
}

fn gauge(registry: &mut Registry, name: &str, help: &str, value: usize) {
    let gauge: Gauge = Gauge::default();
    gauge.set(value as i64);
    registry.register(name, help, gauge);
}

fn gauges(
    registry: &mut Registry,
    name: &str,
    help: &str,
    label: &'static str,
    values: impl IntoIterator<Item = (String, usize)>,
) {
    let family = Family::<Vec<(&str, String)>, Gauge>::default();
    for (text, value) in values {
        family.get_or_create(&vec![(label, text)]).set(value as i64);
    }
    registry.register(name, help, family);
}
