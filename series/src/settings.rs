//! What a user can say about a file, where it cannot be detected.

use jiff::tz::TimeZone;
use rollgrid_common::settings::FileName;
use rollgrid_common::{Error, Result};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::clock::find_zone;
use crate::number::Decimal;
use crate::periods::Period;
use crate::timestamp::DateOrder;
use crate::unit::Unit;

const DEFAULT_GAP_HOURS: f64 = 3.0;

/// Where one series comes from. All that is left out is detected.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Source {
    /// A CSV, xlsx, Green Button or NEM12 file. Several are joined in time, and a `*` in a name stands for any text.
    /// Default: `env.data`.
    pub file: Option<OneOrMany<FileName>>,
    /// Whether several files are added up, as those of two inverters are, and not joined.
    pub sum_files: Option<bool>,
    /// One value for all times, in place of a file.
    #[schemars(range(min = -1e9, max = 1e9))]
    pub constant: Option<f64>,
    /// The column's name, a part of its name, or its number from 1. Several are added up.
    pub column: Option<OneOrMany<String>>,
    /// The unit of the values. An energy is that of each row's interval.
    pub unit: Option<Unit>,
    /// Whether the values are a meter's readings, whose differences count.
    pub running_total: Option<bool>,
    /// Whether the series stands for the same dates of any year. Default: only if the file has no year.
    pub typical_year: Option<bool>,
    /// Multiplies each value, as for another size of PV or a tax on a price.
    #[schemars(range(min = -1e9, max = 1e9))]
    pub scale: Option<f64>,
    /// Is then added, in the environment's unit, as for a fee on each kWh.
    #[schemars(range(min = -1e9, max = 1e9))]
    pub offset: Option<f64>,
    /// Times with another value, as in a time-of-use tariff. Each has a `value`, or an `offset` to add, and may have
    /// `hours` such as `[22, 6]`, `days` such as `["sat", "sun"]`, and `months` from 1. They apply in their order.
    #[schemars(length(max = 1000))]
    pub periods: Option<Vec<Period>>,
    #[serde(flatten)]
    pub format: Format,
}

/// A setting that takes one item or a list.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum OneOrMany<T> {
    One(T),
    Many(#[schemars(length(min = 1, max = 10_000))] Vec<T>),
}

impl<T> OneOrMany<T> {
    pub fn items(&self) -> &[T] {
        match self {
            Self::One(item) => std::slice::from_ref(item),
            Self::Many(items) => items,
        }
    }
}

/// How a file is written. All that is left out is detected.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Format {
    /// The zone of times that have no offset, such as `Europe/Madrid`, `UTC` or `+01:00`.
    pub timezone: Option<String>,
    /// Whether a row's time is the start or the end of its interval.
    pub stamps: Option<Stamps>,
    /// The order of day, month and year in a date such as 01/02/2024.
    pub date_order: Option<DateOrder>,
    /// The decimal mark.
    pub decimal: Option<Decimal>,
    /// Of interleaved series, the one to take: its name or a part of that, such as `Offtake`.
    pub register: Option<String>,
    /// The column with the date.
    pub time_column: Option<String>,
    /// For a file without times: that of its first row.
    pub start: Option<String>,
    /// With `start`: the time from each row to the next. Default: 60.
    #[schemars(range(min = 1, max = 1440))]
    pub every_minutes: Option<u32>,
    /// A text that stands for no value, beside the usual ones such as `-`, `NA` and `-9999`.
    pub missing_mark: Option<String>,
    /// The longest gap that is filled. Default: 3.
    #[schemars(range(min = 0, max = 8784))]
    pub max_gap_hours: Option<f64>,
    /// Whether a missing value lies on the `line` between its neighbours, or is `zero`.
    pub fill: Option<Fill>,
    /// The text's encoding, such as `windows-1250`. Default: Unicode, or failing that Windows-1252.
    pub encoding: Option<String>,
    /// The sheet of a workbook. Default: the longest.
    pub sheet: Option<String>,
    /// This is the dotted key of the spec's table that holds these settings. On the command line there is none.
    #[serde(skip)]
    pub spec_table: Option<String>,
    /// Whether `timezone` was given for all files at once, so that it gives way to one that a file states.
    #[serde(skip)]
    pub is_zone_shared: bool,
}

/// Says what a missing value stands for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fill {
    Line,
    Zero,
}

/// Says which end of its interval a row's time labels.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Stamps {
    Start,
    End,
}

impl Format {
    /// Spells a setting's name as the user would write it: as a key of the spec, or as a flag.
    pub(crate) fn key(&self, name: &str) -> String {
        match &self.spec_table {
            Some(table) => format!("`{table}.{name}`"),
            None => format!("--{}", name.replace('_', "-")),
        }
    }

    /// Takes from `shared` each setting that this format leaves out.
    pub(crate) fn or(self, shared: &Self) -> Self {
        let shared = shared.clone();
        Self {
            is_zone_shared: self.timezone.is_none() && shared.is_zone_shared,
            timezone: self.timezone.or(shared.timezone),
            stamps: self.stamps.or(shared.stamps),
            date_order: self.date_order.or(shared.date_order),
            decimal: self.decimal.or(shared.decimal),
            register: self.register.or(shared.register),
            time_column: self.time_column.or(shared.time_column),
            start: self.start.or(shared.start),
            every_minutes: self.every_minutes.or(shared.every_minutes),
            missing_mark: self.missing_mark.or(shared.missing_mark),
            max_gap_hours: self.max_gap_hours.or(shared.max_gap_hours),
            fill: self.fill.or(shared.fill),
            encoding: self.encoding.or(shared.encoding),
            sheet: self.sheet.or(shared.sheet),
            spec_table: self.spec_table,
        }
    }

    /// Returns the longest gap that may be filled.
    pub(crate) fn max_gap_seconds(&self) -> i64 {
        (self.max_gap_hours.unwrap_or(DEFAULT_GAP_HOURS) * 3600.0) as i64
    }

    pub(crate) fn zone(&self) -> Result<Option<TimeZone>> {
        let Some(name) = &self.timezone else { return Ok(None) };
        find_zone(name).map(Some).ok_or_else(|| {
            Error::input(format!("{} is {name:?}, which is no time zone", self.key("timezone")))
                .help("give a name like Europe/Berlin or America/Denver, or an offset like +01:00")
        })
    }
}
