//! Looks for known words in headers and titles.

/// These words in a column's name say that it has dates or times.
pub(crate) const TIME_WORDS: &str = "timestamp time date datetime datum fecha data zeit zeitstempel epoch unix ts";

/// Splits a text into its words, in lower case.
pub(crate) fn words(text: &str) -> Vec<String> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// Tells whether `text` has one of the `keywords`, which are in lower case and separated by spaces.
pub(crate) fn mentions(text: &str, keywords: &str) -> bool {
    words(text).iter().any(|word| keywords.split(' ').any(|keyword| keyword == word))
}
