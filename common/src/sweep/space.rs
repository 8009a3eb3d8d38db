//! A sweep's search space, and the points in it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::domain::Domain;
use crate::settings::{self, Table};
use crate::{Error, Result, text};

const MAX_KEYS: usize = 100;
/// A swept key must start with one of these. A spec's other keys say how a run is carried out, or belong to the sweep.
const SWEEPABLE: [&str; 6] = ["env", "algorithm", "stop", "evaluation", "warm_start", "stall_seconds"];

/// The search space of one variant, or of a whole sweep that has no variants.
#[derive(Clone, Debug, Default)]
pub struct Space {
    pub variant: Option<String>,
    /// The keys are dotted. They are sorted, so a table comes before the keys within it.
    pub domains: BTreeMap<String, Domain>,
}

/// A point in a search space: the value that one configuration gives to each swept setting.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub variant: Option<String>,
    pub params: BTreeMap<String, Value>,
}

/// Finds the value at a dotted key, in which a number picks an item of a list. A null counts as no value.
pub fn lookup<'a>(table: &'a Table, key: &str) -> Option<&'a Value> {
    let mut names = key.split('.');
    let mut value = table.get(names.next()?)?;
    for name in names {
        value = value.get(name).or_else(|| value.get(name.parse::<usize>().ok()?))?;
    }
    if value.is_null() { None } else { Some(value) }
}

/// Rewrites nested tables with dotted keys, so that `a.b = …` means the same as `"a.b" = …`. If a key is given in both
/// ways the later wins, as one from `--set` should. `place` is the table's own key in the spec, which errors name.
pub(super) fn flatten(place: &str, space: &Table) -> Result<Table> {
    let mut flat = Table::new();
    flatten_into(&mut flat, "", space);
    if flat.len() > MAX_KEYS {
        return Err(Error::setting(place, format!("has more than {MAX_KEYS} keys")).help("sweep fewer at a time"));
    }
    Ok(flat)
}

/// A table that holds only tables is a part of their keys. Anything else is taken for a domain.
fn flatten_into(flat: &mut Table, prefix: &str, table: &Table) {
    for (name, value) in table {
        let key = settings::join(prefix, name);
        match value.as_object() {
            Some(inner) if !inner.is_empty() && inner.values().all(Value::is_object) => flatten_into(flat, &key, inner),
            _ => {
                flat.insert(key, value.clone());
            }
        }
    }
}

fn check_sweepable(place: &str, key: &str) -> Result<()> {
    let first_name = key.split('.').next().unwrap_or_default();
    if !SWEEPABLE.contains(&first_name) {
        let help = match first_name {
            "seed" => "use `sweep.seeds`".to_owned(),
            _ => format!("give the whole key, which starts with one of {}", text::list(SWEEPABLE)),
        };
        return Err(Error::setting(place, "is not a setting that can be swept").help(help));
    }
    if ["env", "algorithm"].contains(&key) {
        return Err(Error::setting(place, "is a whole table").help("use `sweep.variants` for those"));
    }
    Ok(())
}

impl Space {
    /// Adds the domains of a flattened `table`, whose own key in the spec is `table_place`.
    pub(super) fn add_domains(&mut self, table_place: &str, table: &Table) -> Result<()> {
        for (key, value) in table {
            let place = settings::join(table_place, key);
            check_sweepable(&place, key)?;
            self.domains.insert(key.clone(), Domain::parse(&place, value)?);
        }
        Ok(())
    }

    /// Counts its points, unless one of its domains is a range of real numbers.
    pub fn size(&self) -> Option<u64> {
        self.domains.values().try_fold(1u64, |size, domain| Some(size.saturating_mul(domain.size()?)))
    }

    /// Makes the point whose values `choose` picks. It is called once for each key, in the order of the keys.
    pub fn point(&self, mut choose: impl FnMut(&Domain) -> Value) -> Point {
        let params = self.domains.iter().map(|(key, domain)| (key.clone(), choose(domain))).collect();
        Point { variant: self.variant.clone(), params }
    }

    /// Gives the point at `index` in the space's grid, in which the first key changes fastest.
    pub fn nth(&self, mut index: u64) -> Point {
        self.point(|domain| {
            let size = domain.size().unwrap_or(1);
            let share = ((index % size) as f64 + 0.5) / size as f64;
            index /= size;
            domain.at(share)
        })
    }

    /// Lists the points that stand for the whole space when a spec is checked.
    ///
    /// There is a group for each swept environment or algorithm id. It starts with a base point, and each of its other
    /// points differs from that in one setting.
    pub fn probes(&self) -> Vec<Vec<Point>> {
        let is_id = |key: &str| key.ends_with(".id");
        let first = self.point(|domain| domain.probes().swap_remove(0));
        let bases = self.vary_each(&first, is_id);
        bases.iter().map(|base| self.vary_each(base, |key| !is_id(key))).collect()
    }

    /// Lists `base`, and then `base` with each other probe of each key that `is_varied` accepts.
    fn vary_each(&self, base: &Point, is_varied: impl Fn(&str) -> bool) -> Vec<Point> {
        let mut points = vec![base.clone()];
        for (key, domain) in self.domains.iter().filter(|(key, _)| is_varied(key)) {
            for value in domain.probes().into_iter().skip(1) {
                let mut point = base.clone();
                point.params.insert(key.clone(), value);
                points.push(point);
            }
        }
        points
    }

    /// Says whether this is the same space as `other`, or differs from it only by having more choices.
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.variant == other.variant
            && self.domains.keys().eq(other.domains.keys())
            && self.domains.values().zip(other.domains.values()).all(|(own, other)| own.covers(other))
    }
}
