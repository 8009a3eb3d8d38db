//! Reading and showing text that people wrote.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};

use crate::{Error, Result};

/// Decodes a text file: UTF-8, or what its byte-order mark names.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    text.filter(|text| !text.contains('\0')).ok_or_else(|| {
        let valid = &bytes[..Encoding::utf8_valid_up_to(bytes)];
        let line = 1 + valid.iter().take_while(|&&byte| byte != 0).filter(|&&byte| byte == b'\n').count();
        Error::input(format!("line {line} is not {} text", encoding.name())).help("save the file as UTF-8 text")
    })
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
    fn byte_order_marks_are_honoured_and_code_pages_refused() {
        assert_eq!(decode(b"\xEF\xBB\xBFa").unwrap(), "a");
        assert_eq!(decode(b"\xFF\xFEa\0").unwrap(), "a");
        assert!(decode(b"a\nb\xE9").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
    }

    #[test]
    fn a_near_name_is_offered_and_otherwise_all() {
        assert_eq!(suggest("lerning_rate", ["epochs", "learning_rate"]), "did you mean `learning_rate`?");
        assert_eq!(suggest("zzz", ["a", "b"]), "use one of `a`, `b`");
    }
}
