//! Reading and showing text that people wrote.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::{Error, Result};

/// Decodes a text file by its byte-order mark, or else by the encoding that is `named`, or else as UTF-16, UTF-8 or
/// Windows-1252, whichever fits first. The last is a guess, and comes with a note.
pub fn decode<'a>(bytes: &'a [u8], named: Option<&str>) -> Result<(Cow<'a, str>, Option<String>)> {
    let unknown = |name| Error::input(format!("there is no encoding {name:?}")).help("name one like `windows-1250`");
    let named = named.map(|name| Encoding::for_label(name.as_bytes()).ok_or_else(|| unknown(name))).transpose()?;
    let guess = || match bytes {
        [1..=127, 0, ..] => UTF_16LE,
        [0, 1..=127, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    };
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (named.unwrap_or_else(guess), 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let text = text.filter(|text| !text.contains('\0')).ok_or_else(|| {
        Error::input(format!("this is not {} text", if encoding == WINDOWS_1252 { "plain" } else { encoding.name() }))
            .help("check that it is the right file, and save it as UTF-8 text")
    })?;
    let is_guess = encoding == WINDOWS_1252 && named.is_none();
    Ok((text, is_guess.then(|| "the text is not UTF-8, and is read as Windows-1252".to_owned())))
}

/// The next step after a name that is not among `valid`: the nearest one, or else all of them.
pub fn suggest<'a>(name: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    let valid: Vec<&str> = valid.into_iter().collect();
    let name = name.to_lowercase();
    let likeness = valid.iter().map(|candidate| (strsim::jaro_winkler(&name, candidate), candidate));
    match likeness.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((likeness, nearest)) if likeness > 0.8 => format!("did you mean `{nearest}`?"),
        Some(_) => format!("use one of {}", list(valid)),
        None => "remove it".to_owned(),
    }
}

/// Names in backticks, separated by commas.
pub fn list<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    names.into_iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}

/// A whole number with its thousands set apart.
pub fn grouped(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// A number with about four significant digits.
pub fn rounded(number: f64) -> String {
    let text = match number.abs() {
        0.0 => return "0".to_owned(),
        size if !(1e-3..1e9).contains(&size) => return format!("{number:.2e}").replace(".00e", "e"),
        size => format!("{number:.*}", (3.0 - libm::log10(size).floor()).max(0.0) as usize),
    };
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encodings_are_detected_and_only_a_code_page_is_a_guess() {
        for bytes in [&b"\xEF\xBB\xBFa\xC3\xA9"[..], b"\xFF\xFEa\0\xE9\0", b"a\0\xE9\0", b"\0a\0\xE9", b"a\xE9"] {
            let (text, note) = decode(bytes, None).unwrap();
            assert_eq!((&*text, note.is_some()), ("aé", bytes.len() == 2));
        }
        assert_eq!(decode(b"\xB3", Some("windows-1250")).unwrap(), ("ł".into(), None));
        assert!(decode(b"\x89PNG\0", None).unwrap_err().to_string().starts_with("this is not plain text"));
    }

    #[test]
    fn a_near_name_is_offered_and_otherwise_all() {
        assert_eq!(suggest("lerning_rate", ["epochs", "learning_rate"]), "did you mean `learning_rate`?");
        assert_eq!(suggest("zzz", ["a", "b"]), "use one of `a`, `b`");
    }
}
