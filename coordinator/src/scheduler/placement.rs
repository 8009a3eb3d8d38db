//! Chooses, at each checkpoint, whether a trial goes on packed or spread.

use std::collections::BTreeMap;
use std::time::Duration;

use rollgrid_common::spec::Placement;

/// A low guess at what sending out one round of jobs costs. Too low only wastes a probe.
const ROUND_TRIP_SECONDS: f64 = 0.0005;
/// Spreading is tried only if it promises to take at most this share of the time.
const WORTHWHILE: f64 = 0.8;
/// The length of a stint that is run to measure it.
const PROBE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Packed,
    Spread,
}

/// Where a segment's time went.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    pub rounds: u64,
    /// By how many workers could have shared the round.
    pub seconds_by_width: BTreeMap<u32, f64>,
}

impl Profile {
    pub fn seconds(&self) -> f64 {
        self.seconds_by_width.values().sum()
    }

    fn seconds_on(&self, slots: usize) -> f64 {
        let shared = self.seconds_by_width.iter().map(|(&width, seconds)| {
            let width = width.max(1) as usize;
            seconds * width.div_ceil(slots) as f64 / width as f64
        });
        shared.sum::<f64>() + self.rounds as f64 * ROUND_TRIP_SECONDS
    }
}

/// What has been measured of one trial, in steps a second.
#[derive(Default)]
pub(super) struct Placer {
    packed: Option<(Profile, f64)>,
    /// With the slots that it had.
    spread: Option<(usize, f64)>,
}

impl Placer {
    /// The mode of the next stint, and its length, for a trial that could have `slots` to itself.
    pub fn choose(&self, placement: Placement, slots: usize, interval: Duration) -> (Mode, Duration) {
        let probe = PROBE.min(interval);
        match (placement, &self.packed, self.spread) {
            (Placement::Spread, ..) => (Mode::Spread, interval),
            (Placement::Packed, ..) => (Mode::Packed, interval),
            _ if slots < 2 => (Mode::Packed, interval),
            (_, None, _) => (Mode::Packed, probe),
            (_, Some((profile, _)), _) if profile.seconds_on(slots) > WORTHWHILE * profile.seconds() => {
                (Mode::Packed, interval)
            }
            (_, Some((_, packed)), Some((had, spread))) if had == slots => {
                (if spread > *packed { Mode::Spread } else { Mode::Packed }, interval)
            }
            _ => (Mode::Spread, probe),
        }
    }

    pub fn measured_packed(&mut self, steps: u64, profile: Profile) {
        let rate = steps as f64 / profile.seconds();
        self.packed = Some((profile, rate));
    }

    pub fn measured_spread(&mut self, steps: u64, seconds: f64, slots: usize) {
        self.spread = Some((slots, steps as f64 / seconds));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONG: Duration = Duration::from_secs(5);

    fn measured(rounds: u64, serial: f64, wide: f64) -> Placer {
        let mut placer = Placer::default();
        placer.measured_packed(1000, Profile { rounds, seconds_by_width: [(1, serial), (16, wide)].into() });
        placer
    }

    #[test]
    fn work_that_is_faster_on_one_core_stays_there() {
        assert_eq!(Placer::default().choose(Placement::Auto, 4, LONG), (Mode::Packed, PROBE));
        assert_eq!(measured(10, 0.9, 0.1).choose(Placement::Auto, 4, LONG), (Mode::Packed, LONG));
        assert_eq!(measured(5000, 0.0, 1.0).choose(Placement::Auto, 4, LONG), (Mode::Packed, LONG));
        assert_eq!(measured(10, 0.0, 1.0).choose(Placement::Auto, 1, LONG), (Mode::Packed, LONG));
    }

    #[test]
    fn promising_work_is_probed_and_stays_spread_only_if_that_was_faster() {
        let mut placer = measured(10, 0.1, 0.9);
        assert_eq!(placer.choose(Placement::Auto, 4, LONG), (Mode::Spread, PROBE));
        placer.measured_spread(2000, 1.0, 4);
        assert_eq!(placer.choose(Placement::Auto, 4, LONG), (Mode::Spread, LONG));
        placer.measured_spread(900, 1.0, 4);
        assert_eq!(placer.choose(Placement::Auto, 4, LONG), (Mode::Packed, LONG));
        assert_eq!(placer.choose(Placement::Auto, 8, LONG), (Mode::Spread, PROBE));
    }
}
