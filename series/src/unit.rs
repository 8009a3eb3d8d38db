//! Units, and how a file says which it has.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::table::{Table, mentions, words};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    W,
    Kw,
    Mw,
    Wh,
    Kwh,
    Mwh,
    PerKwh,
    PerMwh,
    CentsPerKwh,
    WPerM2,
    MPerS,
    KmPerH,
    Knots,
    Celsius,
    Fahrenheit,
    Kelvin,
}

/// Units of one quantity convert into each other. An energy in each step is a power.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Quantity {
    Power,
    Price,
    Irradiance,
    Speed,
    Temperature,
}

/// Each unit's symbol, the words that files have for it, its quantity, and its size in that quantity's first unit.
const UNITS: [(Unit, &str, &str, Quantity, f64); 16] = [
    (Unit::W, "W", "w watt watts", Quantity::Power, 1.0),
    (Unit::Kw, "kW", "kw", Quantity::Power, 1e3),
    (Unit::Mw, "MW", "mw", Quantity::Power, 1e6),
    (Unit::Wh, "Wh", "wh", Quantity::Power, 1.0),
    (Unit::Kwh, "kWh", "kwh", Quantity::Power, 1e3),
    (Unit::Mwh, "MWh", "mwh", Quantity::Power, 1e6),
    (Unit::PerMwh, "a price per MWh", "mwh", Quantity::Price, 1.0),
    (Unit::PerKwh, "a price per kWh", "kwh", Quantity::Price, 1e3),
    (Unit::CentsPerKwh, "cents per kWh", "ct c p cent cents pence", Quantity::Price, 10.0),
    (Unit::WPerM2, "W/m²", "wm2", Quantity::Irradiance, 1.0),
    (Unit::MPerS, "m/s", "ms", Quantity::Speed, 1.0),
    (Unit::KmPerH, "km/h", "kmh kph", Quantity::Speed, 1.0 / 3.6),
    (Unit::Knots, "knots", "kn kt kts knots", Quantity::Speed, 1.852 / 3.6),
    (Unit::Celsius, "°C", "c celsius degc", Quantity::Temperature, 1.0),
    (Unit::Fahrenheit, "°F", "f fahrenheit degf", Quantity::Temperature, 5.0 / 9.0),
    (Unit::Kelvin, "K", "k kelvin", Quantity::Temperature, 1.0),
];
const MONEY: &str = "eur euro gbp usd chf sek nok dkk ct cent cents pence price preis prix precio prezzo prijs";
const UNIT_NAMES: &str = "unit units unite unité einheit eenheid unidad unità unidade uom";

impl Unit {
    fn facts(self) -> (&'static str, Quantity, f64) {
        let (_, symbol, _, quantity, size) = UNITS.into_iter().find(|facts| facts.0 == self).unwrap_or(UNITS[0]);
        (symbol, quantity, size)
    }

    pub(crate) fn quantity(self) -> Quantity {
        self.facts().1
    }

    /// Whether values add up over time, rather than average.
    pub(crate) fn is_energy(self) -> bool {
        matches!(self, Self::Wh | Self::Kwh | Self::Mwh)
    }

    /// A value of a step that lasts `hours`, in another unit of the same quantity.
    pub(crate) fn convert(self, value: f64, to: Self, hours: f64) -> f64 {
        let zero = |unit| match unit {
            Self::Fahrenheit => 32.0,
            Self::Kelvin => 273.15,
            _ => 0.0,
        };
        let size = |unit: Self| if unit.is_energy() { unit.facts().2 / hours } else { unit.facts().2 };
        if self == to { value } else { (value - zero(self)) * size(self) / size(to) + zero(to) }
    }

    /// Whether a cell is a unit and no more.
    pub(crate) fn is_spelled(cell: &str) -> bool {
        let is_unit = |word: &String| mentions(word, MONEY) || UNITS.iter().any(|facts| mentions(word, facts.2));
        Self::within(cell, None).is_some() && words(cell).iter().all(is_unit) && !mentions(cell, "price")
    }

    /// The unit that a text mentions. Short words count only for the `wanted` quantity.
    fn within(text: &str, wanted: Option<Quantity>) -> Option<Self> {
        let spellings = [
            ("w/m^2", "wm2"),
            ("w/m2", "wm2"),
            ("w/m²", "wm2"),
            ("m/s", "ms"),
            ("km/h", "kmh"),
            (" k wh", " kwh"),
            (" m wh", " mwh"),
        ];
        let text = spellings.into_iter().fold(text.to_lowercase(), |text, (from, to)| text.replace(from, to));
        let is_price =
            text.contains(['€', '$', '£']) || text.contains("/kwh") || text.contains("/mwh") || mentions(&text, MONEY);
        let find = |quantity| {
            let of_word = |word: &String| UNITS.iter().find(|facts| facts.3 == quantity && mentions(word, facts.2));
            words(&text).iter().find_map(of_word).map(|facts| facts.0)
        };
        match wanted {
            Some(quantity @ (Quantity::Speed | Quantity::Temperature)) => find(quantity),
            _ if is_price || wanted == Some(Quantity::Price) => find(Quantity::Price),
            _ => find(Quantity::Irradiance).or(find(Quantity::Power)),
        }
    }

    /// By the column's name, a column of units, a legend, or a label among the titles with the unit beside or below it.
    pub(crate) fn detect(table: &Table, column: usize, row: u32, wanted: Option<Quantity>) -> Option<Self> {
        let (name, remarks) = (&table.names()[column], table.remarks());
        let is_label = |cell: &str| mentions(cell, UNIT_NAMES);
        let listed = table.names().iter().position(|name| is_label(name)).map(|at| table.row(row).text(at));
        let legend =
            remarks.iter().filter_map(|cells| cells[0].strip_prefix(name)?.strip_prefix(':')?.rsplit('(').next());
        let labelled = remarks.iter().enumerate().flat_map(|(row, cells)| {
            let at = cells.iter().position(|cell| is_label(cell));
            let near = at.map(|at| [cells.get(at), cells.get(at + 1), remarks.get(row + 1).and_then(|it| it.get(at))]);
            near.into_iter().flatten().flatten().copied()
        });
        [name.as_str()]
            .into_iter()
            .chain(listed)
            .chain(legend)
            .chain(labelled)
            .find_map(|text| Self::within(text, wanted))
    }
}

impl std::fmt::Display for Unit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.facts().0)
    }
}
