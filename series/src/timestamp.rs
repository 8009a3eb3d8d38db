//! Parses dates and times as people write them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::number::is_number;
use crate::time::{DAY, HOUR, MINUTE, midnight};

/// Each month's name starts in one of these ways in English, German, French, Spanish, Italian, Dutch and Portuguese.
const MONTH_PREFIXES: [&str; 12] = [
    "jan jän ene gen",
    "feb fév fev",
    "mar mär mrz mrt maa",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
];
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday \
                        montag dienstag mittwoch donnerstag freitag samstag sonntag";
/// The offsets are in hours. Abbreviations that several countries use for different offsets are left out.
const ZONE_ABBREVIATIONS: &str = "z=0 utc=0 gmt=0 wet=0 west=1 bst=1 cet=1 mez=1 cest=2 mesz=2 eet=2 eest=3 \
                                  est=-5 edt=-4 cdt=-5 mst=-7 mdt=-6 pst=-8 pdt=-7";

/// The order in which a date has its day, month and year.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

/// A date, a time of day or both, as one cell has them. For a range of times, it holds the start.
#[derive(Clone, Copy)]
pub(crate) struct ParsedTime {
    pub date: Option<ParsedDate>,
    /// This is in seconds from midnight.
    pub time_of_day: Option<i64>,
    /// This is in seconds east of UTC.
    pub utc_offset: Option<i32>,
    pub is_range: bool,
}

/// The three numbers of a date as they were written, and their order if the spelling shows it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ParsedDate {
    numbers: [i64; 3],
    pub order: Option<DateOrder>,
}

impl ParsedDate {
    /// Returns the start of this day, if it exists. `assumed_order` counts only where the spelling shows no order.
    pub fn midnight(self, assumed_order: DateOrder) -> Option<i64> {
        match (self.order.unwrap_or(assumed_order), self.numbers) {
            (DateOrder::Dmy, [day, month, year])
            | (DateOrder::Mdy, [month, day, year])
            | (DateOrder::Ymd, [year, month, day]) => {
                // A year of two digits lies between 1970 and 2069.
                let full_year = if year < 100 { 1970 + (year + 30) % 100 } else { year };
                midnight(full_year, month, day)
            }
        }
    }
}

/// Parses a whole cell.
pub(crate) fn parse(cell: &str) -> Option<ParsedTime> {
    let mut scanner = Scanner { rest: cell };
    let mut parsed = scanner.date_and_time()?;
    parsed.is_range |= scanner.attempt(Scanner::range_end).is_some();
    scanner.rest.is_empty().then_some(parsed)
}

/// Parses a cell that has a time of day and no date.
pub(crate) fn parse_time_of_day(cell: &str) -> Option<ParsedTime> {
    parse(cell).filter(|parsed| parsed.date.is_none())
}

/// Parses an offset from UTC by itself, such as `+01:00` or `UTC-7`.
pub(crate) fn parse_utc_offset(text: &str) -> Option<i32> {
    parse_zone(text).filter(|_| text.contains(['+', '-']))
}

/// Does the same, and also takes an abbreviation such as `CEST`.
pub(crate) fn parse_zone(text: &str) -> Option<i32> {
    let mut scanner = Scanner { rest: text };
    let utc_offset = scanner.utc_offset()?;
    scanner.rest.is_empty().then_some(utc_offset)
}

/// Tells whether a cell can be read as a date, though it may be a number such as 20240131.
pub(crate) fn may_be_date(cell: &str) -> bool {
    parse(cell).is_some_and(|parsed| parsed.date.is_some())
}

/// Tells whether a cell has a date and cannot be a number.
pub(crate) fn is_date(cell: &str) -> bool {
    may_be_date(cell) && !is_number(cell)
}

/// Consumes a text from its start. A method that fails may have consumed some of it, unless it runs within `attempt`.
#[derive(Clone, Copy)]
struct Scanner<'a> {
    rest: &'a str,
}

impl<'a> Scanner<'a> {
    /// Runs `read`, and backtracks if it fails.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        let value = read(&mut ahead)?;
        *self = ahead;
        Some(value)
    }

    fn take_while(&mut self, fits: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self.rest.split_at(self.rest.find(|c| !fits(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn skip_spaces(&mut self) {
        self.take_while(char::is_whitespace);
    }

    fn skip_spaces_and(&mut self, marks: &str) {
        self.take_while(|c| marks.contains(c) || c.is_whitespace());
    }

    /// Takes the next character if it is one of `marks`.
    fn mark(&mut self, marks: &str) -> Option<char> {
        let mark = self.rest.chars().next().filter(|&c| marks.contains(c))?;
        self.rest = &self.rest[mark.len_utf8()..];
        Some(mark)
    }

    /// Takes up to `max_digits` digits, or none if there are fewer than `min_digits`.
    fn number(&mut self, min_digits: usize, max_digits: usize) -> Option<i64> {
        let digits = self.rest.bytes().take(max_digits).take_while(u8::is_ascii_digit).count();
        let number = self.rest[..digits].parse().ok().filter(|_| digits >= min_digits)?;
        self.rest = &self.rest[digits..];
        Some(number)
    }

    /// Takes a run of letters, and returns it in lower case.
    fn word(&mut self) -> Option<String> {
        let word = self.take_while(char::is_alphabetic).to_lowercase();
        (!word.is_empty()).then_some(word)
    }

    /// Takes the next word if it is one of `words`, and returns its index among them.
    fn one_of(&mut self, words: &[&str]) -> Option<usize> {
        self.attempt(|scanner| {
            let word = scanner.word()?;
            words.iter().position(|known| *known == word)
        })
    }

    /// Does as `one_of` does, for a word that may follow spaces.
    fn spaced_one_of(&mut self, words: &[&str]) -> Option<usize> {
        self.attempt(|scanner| {
            scanner.skip_spaces();
            scanner.one_of(words)
        })
    }

    fn date_and_time(&mut self) -> Option<ParsedTime> {
        self.attempt(Self::weekday);
        let compact_date = self.attempt(Self::compact_date);
        let date = compact_date.or_else(|| self.attempt(Self::date));
        if let Some(time_of_day) = self.attempt(Self::hour_range) {
            return Some(ParsedTime { date, time_of_day: Some(time_of_day), utc_offset: None, is_range: true });
        }
        let time_of_day = self.attempt(|scanner| {
            scanner.skip_spaces_and(if date.is_some() { "T,_:" } else { "" });
            match scanner.attempt(|scanner| scanner.time_of_day(date.is_some())) {
                None if compact_date.is_some() => scanner.compact_time_of_day(),
                time_of_day => time_of_day,
            }
        });
        let utc_offset = if time_of_day.is_some() { self.attempt(Self::utc_offset) } else { None };
        let parsed = ParsedTime { date, time_of_day, utc_offset, is_range: false };
        (date.is_some() || time_of_day.is_some()).then_some(parsed)
    }

    /// Takes all the rest if it is an hour like `07 - 08` or `7h-8h`, and returns that hour's start.
    fn hour_range(&mut self) -> Option<i64> {
        self.skip_spaces_and(",");
        let from = self.number(1, 2)?;
        self.rest = self.rest.trim_start_matches(".00");
        self.skip_spaces_and("h");
        self.range_mark()?;
        let to = self.number(1, 2)?;
        self.rest = self.rest.trim_start_matches(".00");
        self.spaced_one_of(&["uhr", "h"]);
        (self.rest.is_empty() && from < 24 && (to == from + 1 || to == (from + 1) % 24)).then_some(from * HOUR)
    }

    /// Takes the name of a weekday, or the start of one.
    fn weekday(&mut self) -> Option<()> {
        let word = self.word().filter(|word| word.len() > 1)?;
        self.skip_spaces_and(".,");
        WEEKDAYS.split(' ').any(|day| day.starts_with(&word)).then_some(())
    }

    /// Takes the second half of a range, such as ` - 13:15`.
    fn range_end(&mut self) -> Option<ParsedTime> {
        self.skip_spaces();
        if self.mark("/").is_none() {
            self.range_mark()?;
        }
        self.skip_spaces();
        self.date_and_time()
    }

    /// Takes the dash or the word between the ends of a range, and the spaces after it.
    fn range_mark(&mut self) -> Option<()> {
        if self.mark("-–").is_none() {
            self.one_of(&["to", "bis"])?;
        }
        self.skip_spaces();
        Some(())
    }

    /// Takes a date like `20240131`.
    fn compact_date(&mut self) -> Option<ParsedDate> {
        let year = self.number(4, 4)?;
        let month = self.number(2, 2)?;
        let day = self.number(2, 2)?;
        let date = ParsedDate { numbers: [year, month, day], order: Some(DateOrder::Ymd) };
        date.midnight(DateOrder::Ymd).is_some().then_some(date)
    }

    /// Takes a date in three parts, of which the first or the second may be the name of a month.
    fn date(&mut self) -> Option<ParsedDate> {
        let mut numbers = [0; 3];
        let mut month_name_position = None;
        for (position, number) in numbers.iter_mut().enumerate() {
            if position > 0 {
                self.skip_spaces_and("-/.,");
                if self.one_of(&["de"]).is_some() {
                    self.skip_spaces();
                }
            }
            if let Some(found) = self.number(1, 4) {
                *number = found;
                self.one_of(&["st", "nd", "rd", "th"]);
            } else if month_name_position.is_none() && position < 2 {
                *number = self.month_name()?;
                month_name_position = Some(position);
            } else {
                return None;
            }
        }
        let order = match month_name_position {
            _ if numbers[0] > 31 => Some(DateOrder::Ymd),
            Some(0) => Some(DateOrder::Mdy),
            Some(_) => Some(DateOrder::Dmy),
            None => None,
        };
        self.mark(".");
        let date = ParsedDate { numbers, order };
        let exists = date.midnight(DateOrder::Dmy).is_some() || date.midnight(DateOrder::Mdy).is_some();
        exists.then_some(date)
    }

    /// Takes the name of a month, and returns its number from 1.
    fn month_name(&mut self) -> Option<i64> {
        let word = self.word()?;
        let fits = |prefixes: &&str| prefixes.split(' ').any(|prefix| word.starts_with(prefix));
        MONTH_PREFIXES.iter().position(fits).map(|index| index as i64 + 1)
    }

    /// Takes a time like `13`, `1330` or `133000`.
    fn compact_time_of_day(&mut self) -> Option<i64> {
        let hour = self.number(2, 2)?;
        let minute = self.number(2, 2).unwrap_or(0);
        let second = self.number(2, 2).unwrap_or(0);
        seconds_from_midnight(hour, minute, second)
    }

    /// Takes a time like `13:30` or `1 PM`. Without a date before it, `13.30` is a number and not a time.
    fn time_of_day(&mut self, follows_date: bool) -> Option<i64> {
        let separators = if follows_date { ":h." } else { ":h" };
        let hour = self.number(1, 2)?;
        let minute = self.two_digits_after(separators);
        let second = self.two_digits_after(separators);
        // Fractions of a second are dropped.
        if second.is_some() && self.mark(".,").is_some() {
            self.take_while(|c| c.is_ascii_digit());
        }
        let half_of_day = self.spaced_one_of(&["am", "pm"]);
        self.spaced_one_of(&["uhr", "h"]);
        let hour = match half_of_day {
            Some(half) if (1..=12).contains(&hour) => hour % 12 + 12 * half as i64,
            None if minute.is_some() => hour,
            _ => return None,
        };
        seconds_from_midnight(hour, minute.unwrap_or(0), second.unwrap_or(0))
    }

    fn two_digits_after(&mut self, separators: &str) -> Option<i64> {
        self.attempt(|scanner| {
            scanner.mark(separators)?;
            scanner.number(2, 2)
        })
    }

    /// Takes an offset like `CET`, `+01:00` or `(UTC+1)`. It also takes `-01:00`, although that may end a range: only
    /// the whole column can tell.
    fn utc_offset(&mut self) -> Option<i32> {
        self.skip_spaces_and("(");
        let zone_hours = self.attempt(Self::zone_abbreviation);
        let added_seconds = self.attempt(Self::signed_offset);
        self.mark(")");
        let seconds = zone_hours.unwrap_or(0) * HOUR + added_seconds.unwrap_or(0);
        (zone_hours.is_some() || added_seconds.is_some()).then_some(seconds as i32)
    }

    /// Takes a word like `CET`, and returns its offset in hours.
    fn zone_abbreviation(&mut self) -> Option<i64> {
        let word = self.word()?;
        ZONE_ABBREVIATIONS.split(' ').find_map(|zone| zone.strip_prefix(&word)?.strip_prefix('=')?.parse().ok())
    }

    /// Takes an offset like `+01:00` or `-7`, and returns it in seconds.
    fn signed_offset(&mut self) -> Option<i64> {
        let sign = if self.mark("+-−")? == '+' { 1 } else { -1 };
        let hours = self.number(1, 2)?;
        self.mark(":");
        let minutes = self.number(2, 2).unwrap_or(0);
        let seconds = seconds_from_midnight(hours, minutes, 0)?;
        let is_complete = !self.rest.starts_with(|c: char| c.is_ascii_digit() || ":.".contains(c));
        is_complete.then_some(sign * seconds)
    }
}

/// Checks a time of day, and returns it in seconds. It allows 24:00, as the end of a day.
fn seconds_from_midnight(hour: i64, minute: i64, second: i64) -> Option<i64> {
    let seconds = hour * HOUR + minute * MINUTE + second;
    (minute < 60 && second < 60 && seconds <= DAY).then_some(seconds)
}
