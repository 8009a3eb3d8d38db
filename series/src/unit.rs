//! Units, their conversions, and the words that files have for them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::keywords::mentions;
use crate::unit_spelling::unit_words;

/// A unit that the values of a series may be in.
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

/// What a unit measures. Units of one quantity convert into each other, and an energy in each step counts as a power.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Quantity {
    Power,
    Price,
    Irradiance,
    Speed,
    Temperature,
}

/// All that is known of one unit.
struct Definition {
    unit: Unit,
    /// Messages show the unit like this.
    symbol: &'static str,
    /// Files have these words for it.
    keywords: &'static str,
    quantity: Quantity,
    /// One of this unit is so many of its quantity's first unit.
    factor: f64,
}

static DEFINITIONS: [Definition; 16] = {
    use Quantity::{Irradiance, Power, Price, Speed, Temperature};
    [
        Definition { unit: Unit::W, symbol: "W", keywords: "w", quantity: Power, factor: 1.0 },
        Definition { unit: Unit::Kw, symbol: "kW", keywords: "kw", quantity: Power, factor: 1e3 },
        Definition { unit: Unit::Mw, symbol: "MW", keywords: "mw", quantity: Power, factor: 1e6 },
        Definition { unit: Unit::Wh, symbol: "Wh", keywords: "wh", quantity: Power, factor: 1.0 },
        Definition { unit: Unit::Kwh, symbol: "kWh", keywords: "kwh", quantity: Power, factor: 1e3 },
        Definition { unit: Unit::Mwh, symbol: "MWh", keywords: "mwh", quantity: Power, factor: 1e6 },
        Definition { unit: Unit::PerMwh, symbol: "a price per MWh", keywords: "mwh", quantity: Price, factor: 1.0 },
        Definition { unit: Unit::PerKwh, symbol: "a price per kWh", keywords: "kwh", quantity: Price, factor: 1e3 },
        Definition {
            unit: Unit::CentsPerKwh,
            symbol: "cents per kWh",
            keywords: "ct c p cent cents pence öre øre rp rappen",
            quantity: Price,
            factor: 10.0,
        },
        Definition { unit: Unit::WPerM2, symbol: "W/m²", keywords: "wm2", quantity: Irradiance, factor: 1.0 },
        Definition { unit: Unit::MPerS, symbol: "m/s", keywords: "ms", quantity: Speed, factor: 1.0 },
        Definition { unit: Unit::KmPerH, symbol: "km/h", keywords: "kmh kph", quantity: Speed, factor: 1.0 / 3.6 },
        Definition {
            unit: Unit::Knots,
            symbol: "knots",
            keywords: "kn kt kts knots",
            quantity: Speed,
            factor: 1.852 / 3.6,
        },
        Definition {
            unit: Unit::Celsius,
            symbol: "°C",
            keywords: "c celsius degc",
            quantity: Temperature,
            factor: 1.0,
        },
        Definition {
            unit: Unit::Fahrenheit,
            symbol: "°F",
            keywords: "f fahrenheit degf",
            quantity: Temperature,
            factor: 5.0 / 9.0,
        },
        Definition { unit: Unit::Kelvin, symbol: "K", keywords: "k kelvin", quantity: Temperature, factor: 1.0 },
    ]
};

const MONEY_WORDS: &str = "eur euro euros gbp usd aud cad chf sek nok dkk pln ct cent cents pence öre øre rappen \
                           price prices preis prix precio prezzo prijs";
const CENT_WORDS: &str = "ct cent cents pence öre øre rappen";

impl Unit {
    fn definition(self) -> &'static Definition {
        DEFINITIONS.iter().find(|definition| definition.unit == self).unwrap_or(&DEFINITIONS[0])
    }

    pub(crate) fn quantity(self) -> Quantity {
        self.definition().quantity
    }

    /// Tells whether values add up over time, rather than average.
    pub(crate) fn is_energy(self) -> bool {
        matches!(self, Self::Wh | Self::Kwh | Self::Mwh)
    }

    /// Converts the value of a step that lasts `step_hours` into another unit of the same quantity.
    pub(crate) fn convert(self, value: f64, to: Self, step_hours: f64) -> f64 {
        if self == to {
            return value;
        }
        (value - self.origin()) * self.factor(step_hours) / to.factor(step_hours) + to.origin()
    }

    /// Returns how many of its quantity's first unit this one makes. An energy makes its mean power over the step.
    fn factor(self, step_hours: f64) -> f64 {
        let factor = self.definition().factor;
        if self.is_energy() { factor / step_hours } else { factor }
    }

    /// Returns what this unit reads where its quantity's first unit reads zero.
    fn origin(self) -> f64 {
        match self {
            Self::Fahrenheit => 32.0,
            Self::Kelvin => 273.15,
            _ => 0.0,
        }
    }

    /// Tells whether a cell names a unit and no more.
    pub(crate) fn is_only_unit(cell: &str) -> bool {
        let is_unit_word = |word: &String| {
            mentions(word, MONEY_WORDS)
                || mentions(word, "in per")
                || DEFINITIONS.iter().any(|definition| mentions(word, definition.keywords))
        };
        Self::mentioned_in(cell, None).is_some()
            && unit_words(cell).iter().all(is_unit_word)
            && !mentions(cell, "price")
    }

    /// Finds the unit that a text mentions. The short words of speeds and temperatures count only if one is `expected`.
    pub(crate) fn mentioned_in(text: &str, expected: Option<Quantity>) -> Option<Self> {
        let words = unit_words(text);
        let compact = text.to_lowercase().replace(' ', "");
        let is_price = text.contains(['€', '$', '£'])
            || compact.contains("/kwh")
            || compact.contains("/mwh")
            || words.iter().any(|word| mentions(word, MONEY_WORDS));
        match expected {
            Some(quantity @ (Quantity::Speed | Quantity::Temperature)) => first_unit_of(quantity, &words),
            _ if is_price || expected == Some(Quantity::Price) => match first_unit_of(Quantity::Price, &words)? {
                // The money may be named after the energy, as in `per kWh, in cents`.
                Self::PerKwh if words.iter().any(|word| mentions(word, CENT_WORDS)) => Some(Self::CentsPerKwh),
                unit => Some(unit),
            },
            _ => first_unit_of(Quantity::Irradiance, &words).or(first_unit_of(Quantity::Power, &words)),
        }
    }
}

/// Finds the first of `words` that names a unit of `quantity`.
fn first_unit_of(quantity: Quantity, words: &[String]) -> Option<Unit> {
    words.iter().find_map(|word| {
        let fits = |definition: &&Definition| definition.quantity == quantity && mentions(word, definition.keywords);
        DEFINITIONS.iter().find(fits).map(|definition| definition.unit)
    })
}

impl std::fmt::Display for Unit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.definition().symbol)
    }
}
