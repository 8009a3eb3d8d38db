//! Dates and times as people write them.

use crate::settings::DateOrder;
use crate::{HOUR, MINUTE, midnight};

/// How each month's name starts in English, German, French, Spanish, Italian, Dutch and Portuguese.
const MONTHS: [&str; 12] = [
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
/// In hours. Names that several countries use for different offsets are left out.
const ZONES: &str = "z=0 utc=0 gmt=0 wet=0 west=1 bst=1 cet=1 mez=1 cest=2 mesz=2 eet=2 eest=3 \
                     est=-5 edt=-4 cdt=-5 mst=-7 mdt=-6 pst=-8 pdt=-7";

/// A date, a time of day, or both. Of a range, the start.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stamp {
    pub date: Option<Date>,
    /// In seconds.
    pub time: Option<i64>,
    /// In seconds east of UTC.
    pub offset: Option<i32>,
    pub is_range: bool,
}

/// Three numbers as they were written, and their order if the spelling shows it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Date {
    numbers: [i64; 3],
    pub order: Option<DateOrder>,
}

impl Date {
    /// Its midnight, in seconds from 1970.
    pub fn under(self, order: DateOrder) -> Option<i64> {
        let [year, month, day] = match (self.order.unwrap_or(order), self.numbers) {
            (DateOrder::Dmy, [day, month, year])
            | (DateOrder::Mdy, [month, day, year])
            | (DateOrder::Ymd, [year, month, day]) => [year, month, day],
        };
        midnight(if year < 100 { 1970 + (year + 30) % 100 } else { year }, month, day)
    }
}

pub(crate) fn parse(cell: &str) -> Option<Stamp> {
    let mut scan = Scan(cell);
    let mut stamp = scan.stamp()?;
    if scan.attempt(Scan::range_end).is_some() {
        stamp.is_range = true;
    }
    scan.0.is_empty().then_some(stamp)
}

/// An offset from UTC by itself, such as `+01:00` or `UTC-7`.
pub(crate) fn offset(text: &str) -> Option<i32> {
    let mut scan = Scan(text);
    (text.contains(['+', '-']).then(|| scan.offset())?).filter(|_| scan.0.is_empty())
}

/// The text that is left.
#[derive(Clone, Copy)]
struct Scan<'a>(&'a str);

impl<'a> Scan<'a> {
    /// Takes nothing unless `read` succeeds.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut copy = *self;
        read(&mut copy).inspect(|_| *self = copy)
    }

    fn take(&mut self, fits: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.0) = self.0.split_at(self.0.find(|c| !fits(c)).unwrap_or(self.0.len()));
        taken
    }

    fn skip(&mut self, marks: &str) {
        self.take(|c| marks.contains(c) || c.is_whitespace());
    }

    fn mark(&mut self, marks: &str) -> Option<char> {
        let mark = self.0.chars().next().filter(|&c| marks.contains(c))?;
        self.0 = &self.0[mark.len_utf8()..];
        Some(mark)
    }

    /// The next `least` to `most` digits.
    fn number(&mut self, least: usize, most: usize) -> Option<i64> {
        let digits = self.0.bytes().take(most).take_while(u8::is_ascii_digit).count();
        let number = self.0[..digits].parse().ok().filter(|_| digits >= least)?;
        self.0 = &self.0[digits..];
        Some(number)
    }

    fn word(&mut self) -> Option<String> {
        Some(self.take(char::is_alphabetic).to_lowercase()).filter(|word| !word.is_empty())
    }

    fn one_of(&mut self, words: &[&str]) -> Option<usize> {
        self.attempt(|scan| scan.word().and_then(|word| words.iter().position(|known| *known == word)))
    }

    fn stamp(&mut self) -> Option<Stamp> {
        self.attempt(|scan| {
            let word = scan.word().filter(|word| word.len() > 1)?;
            scan.skip(".,");
            WEEKDAYS.split(' ').any(|day| day.starts_with(&word)).then_some(())
        });
        let compact = self.attempt(Self::compact_date);
        let date = compact.or_else(|| self.attempt(Self::date));
        let time = self.attempt(|scan| {
            scan.skip(if date.is_some() { "T,_:" } else { "" });
            scan.attempt(|scan| scan.time(date.is_some())).or_else(|| compact.and_then(|_| scan.compact_time()))
        });
        let offset = time.and_then(|_| self.attempt(Self::offset));
        (date.is_some() || time.is_some()).then_some(Stamp { date, time, offset, is_range: false })
    }

    fn range_end(&mut self) -> Option<Stamp> {
        self.skip("");
        self.mark("-–/").map(drop).or_else(|| self.one_of(&["to", "bis"]).map(drop))?;
        self.skip("");
        self.stamp()
    }

    fn compact_date(&mut self) -> Option<Date> {
        let numbers = [self.number(4, 4)?, self.number(2, 2)?, self.number(2, 2)?];
        Some(Date { numbers, order: Some(DateOrder::Ymd) }).filter(|date| date.under(DateOrder::Ymd).is_some())
    }

    fn date(&mut self) -> Option<Date> {
        let (mut numbers, mut named) = ([0; 3], None);
        for (place, number) in numbers.iter_mut().enumerate() {
            if place > 0 {
                self.skip("-/.,");
                self.one_of(&["de"]).inspect(|_| self.skip(""));
            }
            if let Some(found) = self.number(1, 4) {
                *number = found;
                self.one_of(&["st", "nd", "rd", "th"]);
                continue;
            }
            let word = self.word().filter(|_| named.is_none() && place < 2)?;
            let month = MONTHS.iter().position(|starts| starts.split(' ').any(|start| word.starts_with(start)))?;
            (*number, named) = (month as i64 + 1, Some(place));
        }
        let order = match (numbers[0] > 31, named) {
            (true, _) => Some(DateOrder::Ymd),
            (_, Some(0)) => Some(DateOrder::Mdy),
            (_, Some(_)) => Some(DateOrder::Dmy),
            _ => None,
        };
        self.mark(".");
        let date = Date { numbers, order };
        date.under(DateOrder::Dmy).or_else(|| date.under(DateOrder::Mdy)).map(|_| date)
    }

    fn compact_time(&mut self) -> Option<i64> {
        clock(self.number(2, 2)?, self.number(2, 2).unwrap_or(0), self.number(2, 2).unwrap_or(0))
    }

    /// Without a date before it, 13.30 is a number.
    fn time(&mut self, follows_date: bool) -> Option<i64> {
        let (hour, marks) = (self.number(1, 2)?, if follows_date { ":h." } else { ":h" });
        let mut part = || self.attempt(|scan| scan.mark(marks).and_then(|_| scan.number(2, 2)));
        let (minute, second) = (part(), part());
        if second.is_some() && self.mark(".,").is_some() {
            self.take(|c| c.is_ascii_digit());
        }
        let half = self.attempt(|scan| {
            scan.skip("");
            scan.one_of(&["am", "pm"])
        });
        self.attempt(|scan| {
            scan.skip("");
            scan.one_of(&["uhr", "h"])
        });
        let hour = match half {
            Some(half) => (1..=12).contains(&hour).then_some(hour % 12 + 12 * half as i64)?,
            None => minute.map(|_| hour)?,
        };
        clock(hour, minute.unwrap_or(0), second.unwrap_or(0))
    }

    /// `-01:00` is taken for one, though it may end a range: only the whole column can tell.
    fn offset(&mut self) -> Option<i32> {
        self.skip("(");
        let named = self.attempt(|scan| {
            let word = scan.word()?;
            ZONES.split(' ').find_map(|zone| zone.strip_prefix(&word)?.strip_prefix('=')?.parse::<i64>().ok())
        });
        let added = self.attempt(|scan| {
            let (sign, hours) = (if scan.mark("+-−")? == '+' { 1 } else { -1 }, scan.number(1, 2)?);
            scan.mark(":");
            let seconds = clock(hours, scan.number(2, 2).unwrap_or(0), 0)?;
            let is_whole = !scan.0.starts_with(|c: char| c.is_ascii_digit() || ":.".contains(c));
            is_whole.then_some(sign * seconds)
        });
        self.mark(")");
        (named.is_some() || added.is_some()).then(|| (named.unwrap_or(0) * HOUR + added.unwrap_or(0)) as i32)
    }
}

/// 24:00 is the end of a day.
fn clock(hour: i64, minute: i64, second: i64) -> Option<i64> {
    Some(hour * HOUR + minute * MINUTE + second).filter(|&time| minute < 60 && second < 60 && time <= 24 * HOUR)
}
