//! A sweep's search space, and the points in it.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::conditions::{self, Branch, Params, SweptKey};
use super::domain::Domain;
use crate::settings::{self, Table};
use crate::{Error, Result, text};

const MAX_KEYS: usize = 100;
/// A swept key must start with one of these. A spec's other keys say how a run is carried out, or belong to the sweep.
const SWEEPABLE: [&str; 6] = ["env", "algorithm", "stop", "evaluation", "warm_start", "stall_seconds"];

/// The search space of one variant, or of a whole sweep that has no variants.
#[derive(Clone, Debug)]
pub struct Space {
    pub variant: Option<String>,
    /// These are sorted by their dotted keys, so a table comes before the keys within it.
    pub entries: Vec<SweptKey>,
    /// These are the keys that a `when` names, each after its own parents.
    parents: Vec<String>,
    branches: Vec<Branch>,
    size: Option<u64>,
}

/// A point in a search space: the value that one configuration gives to each swept setting.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub variant: Option<String>,
    pub params: Params,
    /// In a sweep over several tasks, this is the one that a trial of the configuration trains on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub task: Option<String>,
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

/// Says whether a value in a space is an entry, a list of entries, or a table that leads to those.
fn is_part_of_key((name, value): (&String, &Value)) -> bool {
    match value {
        Value::Object(_) => name != "when",
        Value::Array(items) => name != "choice" && !items.is_empty() && items.iter().all(Value::is_object),
        _ => false,
    }
}

/// A table that holds only entries and further tables is a part of their keys. Anything else is taken for an entry.
fn flatten_into(flat: &mut Table, prefix: &str, table: &Table) {
    for (name, value) in table {
        let key = settings::join(prefix, name);
        match value.as_object() {
            Some(inner) if !inner.is_empty() && inner.iter().all(is_part_of_key) => flatten_into(flat, &key, inner),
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

/// Reads the entries of a flattened `table`, whose own key in the spec is `table_place`.
pub(super) fn parse_entries(table_place: &str, table: &Table) -> Result<Vec<SweptKey>> {
    let mut entries = Vec::new();
    for (key, value) in table {
        settings::check_depth(table_place, key)?;
        let place = settings::join(table_place, key);
        check_sweepable(&place, key)?;
        entries.extend(SweptKey::parse_all(&place, key, value)?);
    }
    Ok(entries)
}

fn branch_size(branch: &Branch) -> Option<u64> {
    branch.values().try_fold(1u64, |size, domain| Some(size.saturating_mul(domain.size()?)))
}

impl Space {
    pub(super) fn new(variant: Option<String>, mut entries: Vec<SweptKey>) -> Result<Self> {
        entries.sort_by(|a, b| a.key.cmp(&b.key));
        let parents = conditions::parents_in_order(&entries)?;
        let branches = conditions::branches(&entries, &parents)?;
        let size = branches.iter().try_fold(0u64, |size, branch| Some(size.saturating_add(branch_size(branch)?)));
        Ok(Self { variant, entries, parents, branches, size })
    }

    /// Counts its points, unless one of its domains is a range of real numbers.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// Says whether the value of `key` decides which other settings apply.
    pub fn is_parent(&self, key: &str) -> bool {
        self.parents.iter().any(|parent| parent == key)
    }

    /// Makes the point whose values `choose` picks. It is called once for each entry in turn, even one that then does
    /// not apply.
    pub fn point(&self, mut choose: impl FnMut(&Domain) -> Value) -> Point {
        let chosen: Vec<_> = self.entries.iter().map(|entry| (entry, choose(&entry.domain))).collect();
        let of_parents = self.parents.iter().flat_map(|parent| chosen.iter().filter(|(entry, _)| entry.key == *parent));
        let mut params = Params::new();
        for (entry, value) in of_parents.chain(&chosen) {
            if entry.applies(&params) {
                params.insert(entry.key.clone(), value.clone());
            }
        }
        self.point_with(params)
    }

    fn point_with(&self, params: Params) -> Point {
        Point { variant: self.variant.clone(), params, task: None }
    }

    /// Says where a point lies, as a share of the way through each entry's domain. One that does not apply has none.
    pub fn shares_of(&self, point: &Point) -> Vec<Option<f64>> {
        self.entries.iter().map(|entry| Some(entry.domain.share_of(entry.value_in(&point.params)?))).collect()
    }

    /// Gives the point at `index` in the space's grid, which goes branch by branch. The first key changes fastest.
    pub fn nth(&self, mut index: u64) -> Point {
        let mut params = Params::new();
        for branch in &self.branches {
            if let Some(later_index) = branch_size(branch).and_then(|size| index.checked_sub(size)) {
                index = later_index;
                continue;
            }
            for (key, domain) in branch {
                let size = domain.size().unwrap_or(1);
                params.insert(key.clone(), domain.nth(index % size));
                index /= size;
            }
            break;
        }
        self.point_with(params)
    }

    /// Lists the points that stand for the whole space when a spec is checked.
    ///
    /// There is a group for each branch, and for each swept environment or algorithm id within it. A group starts with
    /// a base point, and each of its other points differs from that in one setting.
    pub(super) fn probes(&self) -> Vec<Vec<Point>> {
        let is_id = |key: &str| key.ends_with(".id");
        let mut groups = Vec::new();
        for branch in &self.branches {
            let first = branch.iter().map(|(key, domain)| (key.clone(), domain.probes().swap_remove(0))).collect();
            let bases = vary_each(branch, &self.point_with(first), is_id);
            groups.extend(bases.iter().map(|base| vary_each(branch, base, |key| !is_id(key))));
        }
        groups
    }

    /// Says whether this is the same space as `other`, or differs from it only by having more choices or branches.
    pub(super) fn covers(&self, other: &Self) -> bool {
        let covers = |own: &Branch, other: &Branch| {
            own.keys().eq(other.keys()) && own.values().zip(other.values()).all(|(own, other)| own.covers(other))
        };
        self.variant == other.variant
            && other.branches.iter().all(|other| self.branches.iter().any(|own| covers(own, other)))
    }
}

/// Lists `base`, and then `base` with each other probe of each key that `is_varied` accepts.
fn vary_each(branch: &Branch, base: &Point, is_varied: impl Fn(&str) -> bool) -> Vec<Point> {
    let mut points = vec![base.clone()];
    for (key, domain) in branch.iter().filter(|(key, _)| is_varied(key)) {
        for value in domain.probes().into_iter().skip(1) {
            let mut point = base.clone();
            point.params.insert(key.clone(), value);
            points.push(point);
        }
    }
    points
}
