//! What a run records of its user's own code.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The key of the input that holds pickled Python classes and functions. The same code pickles to other bytes each
/// time, so a run's identity has its fingerprint, among the [`Code`]'s files, and not this input's hash.
pub const ENV_PICKLE: &str = "env.pickle";

/// The code of a Python environment. Unless `env.files` lists its files, each machine has its own copy of them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Code {
    /// The folder that it ran in on the user's machine. It is no part of the run's identity.
    pub folder: String,
    /// The SHA-256 hash of each file, under its path from the folder that it is imported from.
    pub files: BTreeMap<String, String>,
    /// The versions of Python, Gymnasium and the like.
    pub versions: BTreeMap<String, String>,
}

impl Code {
    /// Gives a file that both have, with other contents. A file comes or goes only by a change to one that imports it.
    pub fn changed_file<'a>(&'a self, other: &Self) -> Option<&'a str> {
        first_difference(&self.files, &other.files)
    }

    /// Describes a version that `found` has otherwise than this record.
    pub fn other_versions(&self, found: &Self) -> Option<String> {
        let name = first_difference(&self.versions, &found.versions)?;
        Some(format!("the run was started with {name} {}, and this is {}", self.versions[name], found.versions[name]))
    }

    /// Adds the files and versions of another of the run's environments.
    pub fn extend(&mut self, other: Self) {
        self.files.extend(other.files);
        self.versions.extend(other.versions);
    }
}

fn first_difference<'a>(ours: &'a BTreeMap<String, String>, theirs: &BTreeMap<String, String>) -> Option<&'a str> {
    let differs = |&(name, value): &(&String, &String)| theirs.get(name).is_some_and(|other| other != value);
    ours.iter().find(differs).map(|(name, _)| name.as_str())
}
