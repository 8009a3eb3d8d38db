//! Brings the many ways to write a unit to one word, so that `kilowatt hours` and `K Wh` are both `kwh`.

use crate::keywords::words;

/// Each text in lower case is replaced by the one beside it.
const REPLACEMENTS: [(&str, &str); 9] = [
    ("w/m^2", "wm2"),
    ("w/m2", "wm2"),
    ("w/m²", "wm2"),
    ("m/s", "ms"),
    ("km/h", "kmh"),
    // An energy for each hour is a power.
    ("wh/h", "w "),
    ("¢", " ct "),
    ("vatio", "watt"),
    ("quilo", "kilo"),
];
const PREFIXES: [(&str, &str); 5] = [("kilo", "k"), ("mega", "m"), ("k", "k"), ("m", "m"), ("", "")];
const WATTS: [&str; 3] = ["watts", "watt", "w"];
const HOURS: &str = "h hr hrs hour hours stunde stunden uur heure heures hora horas ora ore timmar timer";

/// Splits a text into words in lower case, of which each unit of power or energy is one, written as its symbol.
pub(crate) fn unit_words(text: &str) -> Vec<String> {
    let text = REPLACEMENTS.iter().fold(text.to_lowercase(), |text, (from, to)| text.replace(from, to));
    let mut unit_words = Vec::new();
    // The words of one unit are never parted by a bracket or a comma.
    for phrase in text.split(['(', ')', '[', ']', ',', ';', ':']) {
        let words = words(phrase);
        let mut rest = &words[..];
        while let [word, ..] = rest {
            let spans = (1..=rest.len().min(3)).rev();
            let longest = spans.filter_map(|count| Some((symbol(&rest[..count].concat())?, count))).next();
            let (found, count) = longest.unwrap_or_else(|| (glued_symbol(word).to_owned(), 1));
            unit_words.push(found);
            rest = &rest[count..];
        }
    }
    unit_words
}

/// Returns the symbol of the power or energy that all of `spelling` names.
fn symbol(spelling: &str) -> Option<String> {
    PREFIXES.iter().find_map(|(prefix, prefix_symbol)| {
        let unprefixed = spelling.strip_prefix(prefix)?;
        WATTS.iter().find_map(|watt| match unprefixed.strip_prefix(watt)? {
            "" => Some(format!("{prefix_symbol}w")),
            hours => HOURS.split(' ').any(|known| known == hours).then(|| format!("{prefix_symbol}wh")),
        })
    })
}

/// Finds the unit in a word like `energykwh`, or else returns the word.
fn glued_symbol(word: &str) -> &str {
    ["kwh", "mwh"].into_iter().find(|unit| word.starts_with(unit) || word.ends_with(unit)).unwrap_or(word)
}
