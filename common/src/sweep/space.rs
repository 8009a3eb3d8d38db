//! The values that a sweep's settings may take, and one choice of them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::settings::{self, Table};
use crate::{Error, Result, text};

const KINDS: [&str; 4] = ["choice", "uniform", "log_uniform", "int"];
const MAX_CHOICES: usize = 1000;
const MAX_KEYS: usize = 100;
/// The others say how a run is carried out, or are a sweep's own.
const SWEPT_TABLES: [&str; 6] = ["env", "algorithm", "stop", "evaluation", "warm_start", "stall_seconds"];

/// Ranges include both ends.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Domain {
    Choice(Vec<Value>),
    Uniform([f64; 2]),
    LogUniform([f64; 2]),
    Int([i32; 2]),
}

#[derive(Clone, Debug, Default)]
pub struct Space {
    pub variant: Option<String>,
    /// By dotted key. A table comes before the keys within it.
    pub domains: BTreeMap<String, Domain>,
}

/// A configuration's settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub variant: Option<String>,
    pub params: BTreeMap<String, Value>,
}

/// The value at a dotted key.
pub fn lookup<'a>(table: &'a Table, key: &str) -> Option<&'a Value> {
    let mut names = key.split('.');
    let first = table.get(names.next()?)?;
    names.try_fold(first, |value, name| value.get(name)).filter(|value| !value.is_null())
}

/// Makes `a.b = …` the same as `"a.b" = …`. Of two for one key, the later wins, as one from `--set` should.
pub(super) fn flatten(place: &str, space: &Table) -> Result<Table> {
    fn add(key: &str, table: &Table, flat: &mut Table) {
        for (name, value) in table {
            match value.as_object() {
                Some(inner) if !inner.is_empty() && inner.values().all(Value::is_object) => {
                    add(&settings::join(key, name), inner, flat)
                }
                _ => drop(flat.insert(settings::join(key, name), value.clone())),
            }
        }
    }
    let mut flat = Table::new();
    add("", space, &mut flat);
    if flat.len() > MAX_KEYS {
        return Err(Error::setting(place, format!("has more than {MAX_KEYS} keys")).help("sweep fewer at a time"));
    }
    Ok(flat)
}

impl Domain {
    fn parse(place: &str, value: &Value) -> Result<Self> {
        let forms = "write it like { choice = [32, 64] }, { uniform = [0.9, 1] }, { log_uniform = [1e-5, 1e-2] } or { int = [1, 8] }";
        if let Some(kind) =
            value.as_object().and_then(|table| table.keys().find(|kind| !KINDS.contains(&kind.as_str())))
        {
            return Err(Error::setting(place, format!("cannot be a `{kind}`")).help(text::suggest(kind, KINDS)));
        }
        let domain =
            Self::deserialize(value).map_err(|_| Error::setting(place, format!("cannot be {value}")).help(forms))?;
        let fault = match &domain {
            Self::Choice(values) if values.is_empty() || values.len() > MAX_CHOICES => {
                "must have from 1 to 1,000 choices"
            }
            Self::Choice(values) if (1..values.len()).any(|at| values[..at].contains(&values[at])) => {
                "must not have a choice twice"
            }
            Self::Uniform([low, high]) if !(low < high && (high - low).is_finite()) => "must go from low to high",
            Self::LogUniform([low, high]) if !(0.0 < *low && low < high) => "must go from low to high, both above 0",
            Self::Int([low, high]) if low > high => "must go from low to high",
            _ => return Ok(domain),
        };
        Err(Error::setting(place, fault).help(forms))
    }

    /// How many values it has, unless it is a range of real numbers.
    pub fn size(&self) -> Option<u64> {
        match self {
            Self::Choice(values) => Some(values.len() as u64),
            Self::Int([low, high]) => Some(u64::from(high.abs_diff(*low)) + 1),
            Self::Uniform(_) | Self::LogUniform(_) => None,
        }
    }

    /// The value a `share` of the way through it. Equal shares hold equally likely values.
    pub fn at(&self, share: f64) -> Value {
        let index = self.size().map_or(0, |size| ((share * size as f64) as u64).min(size - 1));
        match *self {
            Self::Choice(ref values) => values[index as usize].clone(),
            Self::Int([low, _]) => (i64::from(low) + index as i64).into(),
            Self::Uniform([low, high]) => (low + share * (high - low)).clamp(low, high).into(),
            Self::LogUniform([low, high]) => {
                libm::exp(libm::log(low) * (1.0 - share) + libm::log(high) * share).clamp(low, high).into()
            }
        }
    }

    /// The inverse of [`Domain::at`]: for one of a few values, the middle of its share.
    pub fn share_of(&self, value: &Value) -> f64 {
        let (number, size) = (value.as_f64().unwrap_or_default(), self.size().unwrap_or(1) as f64);
        match *self {
            Self::Choice(ref values) => {
                (values.iter().position(|known| known == value).unwrap_or(0) as f64 + 0.5) / size
            }
            Self::Int([low, _]) => (number - f64::from(low) + 0.5) / size,
            Self::Uniform([low, high]) => (number - low) / (high - low),
            Self::LogUniform([low, high]) => (libm::log(number) - libm::log(low)) / (libm::log(high) - libm::log(low)),
        }
    }

    /// Values that stand for all of it when it is checked.
    fn probes(&self) -> Vec<Value> {
        match self {
            Self::Choice(values) => values.clone(),
            _ => [0.371, 0.0, 1.0].map(|share| self.at(share)).into(),
        }
    }
}

impl Space {
    pub(super) fn with(mut self, place: &str, table: &Table) -> Result<Self> {
        for (key, value) in table {
            let (place, first) = (settings::join(place, key), key.split('.').next().unwrap_or_default());
            if !SWEPT_TABLES.contains(&first) {
                let help = match first {
                    "seed" => "use `sweep.seeds`".to_owned(),
                    _ => format!("give the whole key, which starts with one of {}", text::list(SWEPT_TABLES)),
                };
                return Err(Error::setting(&place, "is not a setting that can be swept").help(help));
            }
            if ["env", "algorithm"].contains(&key.as_str()) {
                return Err(Error::setting(&place, "is a whole table").help("use `sweep.variants` for those"));
            }
            self.domains.insert(key.clone(), Domain::parse(&place, value)?);
        }
        Ok(self)
    }

    /// How many points it has, if they can be counted.
    pub fn size(&self) -> Option<u64> {
        self.domains.values().try_fold(1u64, |size, domain| Some(size.saturating_mul(domain.size()?)))
    }

    /// The point with the value that `choose` picks for each key, in order.
    pub fn point(&self, mut choose: impl FnMut(&Domain) -> Value) -> Point {
        let params = self.domains.iter().map(|(key, domain)| (key.clone(), choose(domain))).collect();
        Point { variant: self.variant.clone(), params }
    }

    /// One point of its grid. The first key changes fastest.
    pub fn nth(&self, mut index: u64) -> Point {
        self.point(|domain| {
            let size = domain.size().unwrap_or(1);
            let share = ((index % size) as f64 + 0.5) / size as f64;
            index /= size;
            domain.at(share)
        })
    }

    /// For each environment and algorithm, a first point, followed by that point with each other value of each key.
    pub fn probes(&self) -> Vec<Vec<Point>> {
        let vary = |from: &Point, is_id: bool| {
            let domains = self.domains.iter().filter(move |(key, _)| key.ends_with(".id") == is_id);
            let changes =
                domains.flat_map(|(key, domain)| domain.probes().into_iter().skip(1).map(move |value| (key, value)));
            let changed = changes.map(|(key, value)| {
                let mut point = from.clone();
                point.params.insert(key.clone(), value);
                point
            });
            [from.clone()].into_iter().chain(changed).collect::<Vec<_>>()
        };
        vary(&self.point(|domain| domain.probes().swap_remove(0)), true)
            .iter()
            .map(|first| vary(first, false))
            .collect()
    }

    /// Whether it is `other` with more choices.
    pub(super) fn covers(&self, other: &Self) -> bool {
        let covers = |(new, old): (&Domain, &Domain)| match (new, old) {
            (Domain::Choice(new), Domain::Choice(old)) => old.iter().all(|value| new.contains(value)),
            _ => new == old,
        };
        self.variant == other.variant
            && self.domains.keys().eq(other.domains.keys())
            && self.domains.values().zip(other.domains.values()).all(covers)
    }
}
