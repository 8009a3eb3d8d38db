//! The values that one swept setting may take.

use serde::Deserialize;
use serde_json::Value;

use crate::settings::Table;
use crate::{Error, Result, text};

const KINDS: [&str; 5] = ["choice", "uniform", "log_uniform", "int", "log_int"];
const MAX_CHOICES: usize = 1000;
const MAX_STEPS: f64 = 1e12;
const SYNTAX_HELP: &str = "write it like { choice = [32, 64] }, { uniform = [0.9, 1] }, { log_uniform = [1e-5, 1e-2] }, \
    { int = [1, 8] }, { log_int = [8, 512] } or { int = [16, 128], step = 16 }";

/// The values that a swept setting may take. A range is `[low, high]`, as in the spec, and includes both ends.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Domain {
    Choice(Vec<Value>),
    Uniform([f64; 2]),
    LogUniform([f64; 2]),
    Int([i32; 2]),
    LogInt([i32; 2]),
    /// This is a `uniform` or an `int` that has a `step`.
    #[serde(skip)]
    Stepped(Steps),
}

/// Evenly spaced numbers.
#[derive(Clone, Debug, PartialEq)]
pub struct Steps {
    low: f64,
    step: f64,
    count: u64,
    is_whole: bool,
}

impl Steps {
    /// Rounds to the decimals that were written, so that three steps of 0.1 give 0.3.
    fn nth(&self, index: u64) -> Value {
        let value = self.low + index as f64 * self.step;
        if self.is_whole {
            return (value as i64).into();
        }
        let decimals_of = |number: f64| number.to_string().split_once('.').map_or(0, |(_, decimals)| decimals.len());
        let decimals = decimals_of(self.low).max(decimals_of(self.step));
        let rounded: f64 = format!("{value:.decimals$}").parse().unwrap_or(value);
        // Adding zero turns −0 into 0.
        (rounded + 0.0).into()
    }
}

impl Domain {
    /// Reads a domain such as `{ uniform = [0, 1] }`. `place` is its dotted key in the spec, which errors name.
    pub(super) fn parse(place: &str, value: &Value) -> Result<Self> {
        let refuse = |fault: String| Error::setting(place, fault).help(SYNTAX_HELP);
        let mut table: Table = value.as_object().cloned().unwrap_or_default();
        let step = table.remove("step");
        if let Some(kind) = table.keys().find(|kind| !KINDS.contains(&kind.as_str())) {
            let help = match kind.as_str() {
                "log" => "use `log_uniform` or `log_int`".to_owned(),
                _ => text::suggest(kind, KINDS.into_iter().chain(["step", "when"])),
            };
            return Err(Error::setting(place, format!("cannot be a `{kind}`")).help(help));
        }
        let domain = Self::deserialize(&Value::from(table)).map_err(|_| refuse(format!("cannot be {value}")))?;
        if let Some(fault) = domain.fault() {
            return Err(refuse(fault.to_owned()));
        }
        match step {
            Some(step) => domain.in_steps(&step).map_err(|fault| refuse(fault.to_owned())),
            None => Ok(domain),
        }
    }

    /// Keeps the values that are a whole number of steps above the low end.
    fn in_steps(self, step: &Value) -> Result<Self, &'static str> {
        let step = step.as_f64().filter(|&step| step > 0.0).ok_or("must have a `step` above 0")?;
        let [low, high] = match self {
            Self::Uniform(range) => range,
            Self::Int(range) if step.fract() == 0.0 => range.map(f64::from),
            Self::Int(_) => return Err("must have a whole `step`, or be `uniform`"),
            _ => return Err("cannot have a `step`, which is for `uniform` and `int`"),
        };
        // The margin keeps the high end where division falls just short of it.
        let steps = ((high - low) / step + 1e-9).floor();
        if !(1.0..=MAX_STEPS).contains(&steps) {
            return Err("must have a `step` that fits into its range from 1 to 10¹² times");
        }
        Ok(Self::Stepped(Steps { low, step, count: steps as u64 + 1, is_whole: matches!(self, Self::Int(_)) }))
    }

    /// Says what is wrong with the domain, if anything is.
    fn fault(&self) -> Option<&'static str> {
        match self {
            Self::Choice(values) if values.is_empty() || values.len() > MAX_CHOICES => {
                Some("must have from 1 to 1,000 choices")
            }
            Self::Choice(values) if has_duplicate(values) => Some("must not have a choice twice"),
            Self::Uniform([low, high]) if !(low < high && (high - low).is_finite()) => Some("must go from low to high"),
            Self::LogUniform([low, high]) if !(0.0 < *low && low < high) => {
                Some("must go from low to high, both above 0")
            }
            Self::Int([low, high]) if low > high => Some("must go from low to high"),
            Self::LogInt([low, high]) if !(0 < *low && low <= high) => Some("must go from low to high, both above 0"),
            _ => None,
        }
    }

    /// Counts its values, unless it is a range of real numbers.
    pub fn size(&self) -> Option<u64> {
        match self {
            Self::Choice(values) => Some(values.len() as u64),
            Self::Int([low, high]) | Self::LogInt([low, high]) => Some(u64::from(high.abs_diff(*low)) + 1),
            Self::Stepped(steps) => Some(steps.count),
            Self::Uniform(_) | Self::LogUniform(_) => None,
        }
    }

    pub fn is_logarithmic(&self) -> bool {
        matches!(self, Self::LogUniform(_) | Self::LogInt(_))
    }

    /// Says whether it has numbers that are not whole.
    pub fn has_fractions(&self) -> bool {
        match self {
            Self::Choice(values) => values.iter().filter_map(Value::as_f64).any(|number| number.fract() != 0.0),
            Self::Uniform(_) | Self::LogUniform(_) => true,
            Self::Int(_) | Self::LogInt(_) => false,
            Self::Stepped(steps) => !steps.is_whole,
        }
    }

    /// Gives the value at `index`, which must be below the size. A range of real numbers has only its low end.
    pub(super) fn nth(&self, index: u64) -> Value {
        match self {
            Self::Choice(values) => values[index as usize].clone(),
            Self::Int([low, _]) | Self::LogInt([low, _]) => (i64::from(*low) + index as i64).into(),
            Self::Stepped(steps) => steps.nth(index),
            Self::Uniform([low, _]) | Self::LogUniform([low, _]) => (*low).into(),
        }
    }

    /// Gives the value that lies a `share` of the way through the domain, from 0 to 1. This is the quantile function,
    /// so a uniform random share gives a random value of the domain.
    pub fn at(&self, share: f64) -> Value {
        let index = self.size().map_or(0, |size| ((share * size as f64) as u64).min(size - 1));
        match *self {
            Self::Choice(_) | Self::Int(_) | Self::Stepped(_) => self.nth(index),
            Self::Uniform([low, high]) => (low + share * (high - low)).clamp(low, high).into(),
            Self::LogUniform([low, high]) => log_quantile([low, high], share).clamp(low, high).into(),
            Self::LogInt([low, high]) => {
                (log_quantile(rounding_range(low, high), share).round() as i32).clamp(low, high).into()
            }
        }
    }

    /// Inverts [`Domain::at`]. A discrete value covers an interval of shares, and this gives the middle of it.
    pub fn share_of(&self, value: &Value) -> f64 {
        let number = value.as_f64().unwrap_or_default();
        let size = self.size().unwrap_or(1) as f64;
        match *self {
            Self::Choice(ref values) => {
                let index = values.iter().position(|choice| choice == value).unwrap_or(0);
                (index as f64 + 0.5) / size
            }
            Self::Int([low, _]) => (number - f64::from(low) + 0.5) / size,
            Self::Uniform([low, high]) => (number - low) / (high - low),
            Self::LogUniform(range) => log_share(range, number),
            Self::LogInt([low, high]) => log_share(rounding_range(low, high), number),
            Self::Stepped(ref steps) => ((number - steps.low) / steps.step + 0.5) / size,
        }
    }

    /// Lists the values that stand for the whole domain when a spec is checked: every choice, or else both ends of the
    /// range and a value within it that is unlikely to be a round number.
    pub(super) fn probes(&self) -> Vec<Value> {
        match self {
            Self::Choice(values) => values.clone(),
            _ => [0.371, 0.0, 1.0].map(|share| self.at(share)).into(),
        }
    }

    /// Says whether this is the same domain as `other`, or a list of choices that includes all of the other's.
    pub(super) fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Choice(choices), Self::Choice(others)) => others.iter().all(|value| choices.contains(value)),
            _ => self == other,
        }
    }
}

fn has_duplicate(values: &[Value]) -> bool {
    values.iter().enumerate().any(|(index, value)| values[..index].contains(value))
}

/// Gives the real numbers that round to a whole one from `low` to `high`.
fn rounding_range(low: i32, high: i32) -> [f64; 2] {
    [f64::from(low) - 0.5, f64::from(high) + 0.5]
}

fn log_quantile([low, high]: [f64; 2], share: f64) -> f64 {
    libm::exp(libm::log(low) * (1.0 - share) + libm::log(high) * share)
}

fn log_share([low, high]: [f64; 2], number: f64) -> f64 {
    (libm::log(number) - libm::log(low)) / (libm::log(high) - libm::log(low))
}
