//! Finds the columns that tell the time, and reads the clock's time for each value.

use std::collections::{BTreeMap, BTreeSet};

use jiff::tz::TimeZone;
use rollgrid_common::{Error, Result};

use crate::settings::{DateOrder, Stamps};
use crate::stamp::{self, Stamp};
use crate::table::{Row, Table, is_date, mentions};
use crate::{DAY, HOUR, MINUTE, calendar, midnight};

const TIMES: &str = "timestamp time date datetime datum fecha data zeit zeitstempel epoch unix ts";
const ENDS: &str = "end ending until to bis fin fine hasta tot ende";
const STARTS: &str = "start starting begin beginning from von debut début inicio desde van";
const YEARS: &str = "year jahr année annee año anno ano jaar";
const MONTHS: &str = "month monat mois mes mese maand mo";
const DAYS: &str = "day tag jour día dia giorno dag dy";
const HOURS: &str = "hour hr he hora heure stunde ora uur period periodo";
const MINUTES: &str = "minute minuto minuut";
/// The days from a spreadsheet's first to 1970.
const SERIAL_EPOCH: f64 = 25_569.0;

/// One value's place in the table, and its time.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub row: u32,
    /// Of a table with a row for each day.
    pub column: Option<u16>,
    /// What the clock showed, in seconds from 1970.
    pub clock: i64,
    pub offset: Option<i32>,
}

#[derive(Default)]
pub(crate) struct Axis {
    pub entries: Vec<Entry>,
    /// Those that tell the time, the date's first.
    pub columns: Vec<usize>,
    /// What the layout shows a time to be.
    pub stamps: Option<Stamps>,
    pub lacks_year: bool,
    pub notes: Vec<String>,
}

impl Axis {
    pub fn read(table: &Table, zone: Option<&TimeZone>) -> Result<Self> {
        let mut axis = Self::default();
        if let Some(start) = &table.format.start {
            return axis.count_from(start, table).map(|()| axis);
        }
        match date_column(table)? {
            Some(column) => axis.read_dates(table, column)?,
            None => axis.read_parts(table)?,
        }
        if axis.entries.iter().all(|entry| entry.clock % DAY == 0) {
            axis.read_times_of_day(table, zone)?;
        }
        let names = || axis.columns.iter().map(|&column| &table.names()[column]);
        let named = [(STARTS, Stamps::Start), (ENDS, Stamps::End)];
        let named = named.into_iter().find(|(words, _)| names().any(|name| mentions(name, words)));
        let is_utc = names().any(|name| mentions(name, "utc gmt") && !name.contains(['+', '-']))
            || table.remarks().concat().iter().any(|remark| remark.contains("PVGIS"));
        axis.stamps = axis.stamps.or(named.map(|(_, stamps)| stamps));
        if is_utc && axis.entries.iter().all(|entry| entry.offset.is_none()) {
            axis.entries.iter_mut().for_each(|entry| entry.offset = Some(0));
            axis.notes.push("the times are in UTC, by what the file says of itself".to_owned());
        }
        // Such as the end of each interval.
        axis.columns.extend((0..table.names().len()).filter(|&column| is_date(table.typical().text(column))));
        Ok(axis)
    }

    fn count_from(&mut self, start: &str, table: &Table) -> Result<()> {
        let read = |stamp: Stamp| Some((stamp.date?.order.and(stamp.date?.under(DateOrder::Ymd))?, stamp));
        let (day, stamp) = stamp::parse(start).and_then(read).ok_or_else(|| {
            Error::input(format!("{} is {start:?}, which is not a time", table.format.key("start")))
                .help("write it like 2024-01-31T00:00")
        })?;
        let (first, step) =
            (day + stamp.time.unwrap_or(0), i64::from(table.format.every_minutes.unwrap_or(60)) * MINUTE);
        // Rows that are counted know no clock changes.
        let zoned = table.format.zone()?.and_then(|zone| zone.to_timestamp(calendar(first)).ok());
        let offset = stamp.offset.or(zoned.map(|time| (first - time.as_second()) as i32));
        let entry =
            |(count, row): (i64, Row<'_>)| Entry { row: row.index, column: None, clock: first + count * step, offset };
        (self.entries, self.stamps) = ((0..).zip(table.rows()).map(entry).collect(), Some(Stamps::Start));
        Ok(())
    }

    fn read_dates(&mut self, table: &Table, column: usize) -> Result<()> {
        self.columns.push(column);
        let is_counted = stamp::parse(table.typical().text(column)).is_none();
        let order = if is_counted { DateOrder::Ymd } else { self.date_order(table, column)? };
        for row in table.rows() {
            let read = |stamp: Stamp| {
                self.stamps = self.stamps.or(stamp.is_range.then_some(Stamps::Start));
                Some((stamp.date?.under(order)? + stamp.time.unwrap_or(0), stamp.offset))
            };
            let time = if is_counted { counted(row, column) } else { stamp::parse(row.text(column)).and_then(read) };
            let (clock, offset) = time.ok_or_else(|| {
                row.error(column, "is not a date like the others")
                    .help("mend or remove that line; any file may write its times like 2024-01-31 13:00")
            })?;
            self.entries.push(Entry { row: row.index, column: None, clock, offset });
        }
        self.drop_false_offsets();
        Ok(())
    }

    /// In `00:00-00:15`, what looks like an offset is the end of a range. No zone has so many.
    fn drop_false_offsets(&mut self) {
        if self.entries.iter().take(1000).map(|entry| entry.offset).collect::<BTreeSet<_>>().len() > 3 {
            self.entries.iter_mut().for_each(|entry| entry.offset = None);
            self.stamps = Some(Stamps::Start);
        }
    }

    /// The order under which all dates exist, or else the one that keeps them far closer together.
    fn date_order(&mut self, table: &Table, column: usize) -> Result<DateOrder> {
        let date = |row: Row<'_>| stamp::parse(row.text(column))?.date;
        if table.format.date_order.is_some() || table.sample().filter_map(date).all(|date| date.order.is_some()) {
            return Ok(table.format.date_order.unwrap_or(DateOrder::Ymd));
        }
        let mut dates: Vec<_> = table.rows().filter_map(date).collect();
        dates.dedup();
        let [by_day, by_month] = [DateOrder::Dmy, DateOrder::Mdy]
            .map(|order| dates.iter().filter_map(|date| date.under(order)).collect::<Vec<_>>());
        let span = |days: &[i64]| days.iter().max().unwrap_or(&0) - days.iter().min().unwrap_or(&0);
        let is_day_first = match by_day.len().cmp(&by_month.len()) {
            std::cmp::Ordering::Equal if by_day == by_month => true,
            std::cmp::Ordering::Equal if 2 * span(&by_day) < span(&by_month) => true,
            std::cmp::Ordering::Equal if 2 * span(&by_month) < span(&by_day) => false,
            std::cmp::Ordering::Equal => {
                return Err(table
                    .typical()
                    .error(column, "may have its day or its month first")
                    .help(format!("set {} to `dmy` or `mdy`", table.format.key("date_order"))));
            }
            more => more.is_gt(),
        };
        self.notes.push(format!("dates have their {} first", if is_day_first { "day" } else { "month" }));
        Ok(if is_day_first { DateOrder::Dmy } else { DateOrder::Mdy })
    }

    /// A date in columns of its own. Without a year, it is put in one that has all of its days.
    fn read_parts(&mut self, table: &Table) -> Result<()> {
        let (Some(month), Some(day)) = (self.named(table, MONTHS), self.named(table, DAYS)) else {
            let [column, start] = ["time_column", "start"].map(|name| table.format.key(name));
            return Err(table.missing("of dates", &format!("name it in {column}, or give the first row's in {start}")));
        };
        let year = self.named(table, YEARS);
        let is_leap = table.rows().any(|row| (whole(row, month), whole(row, day)) == (Ok(2), Ok(29)));
        for row in table.rows() {
            let year = year.map_or(Ok(if is_leap { 2000 } else { 2001 }), |column| whole(row, column))?;
            let clock = midnight(year, whole(row, month)?, whole(row, day)?).ok_or_else(|| {
                row.error(day, "is not a day of that month and year").help("mend or remove that line")
            })?;
            self.entries.push(Entry { row: row.index, column: None, clock, offset: None });
        }
        self.lacks_year = year.is_none();
        Ok(())
    }

    /// Claims the first column of numbers whose whole name, or else one of its words, is in `list`.
    fn named(&mut self, table: &Table, list: &str) -> Option<usize> {
        let fits = |&column: &usize| {
            let name = &table.names()[column];
            let is_bare = crate::table::words(name).len() == 1 || (list == HOURS && mentions(name, ENDS));
            is_bare && mentions(name, list) && !self.columns.contains(&column) && table.is_numeric(column)
        };
        (0..table.names().len()).find(fits).inspect(|&column| self.columns.push(column))
    }

    fn read_times_of_day(&mut self, table: &Table, zone: Option<&TimeZone>) -> Result<()> {
        let time = |cell: &str| stamp::parse(cell).filter(|stamp| stamp.date.is_none());
        let mut clocks: Vec<usize> =
            (0..table.names().len()).filter(|&at| time(table.typical().text(at)).is_some()).collect();
        clocks.sort_by_key(|&column| mentions(&table.names()[column], ENDS));
        if let Some(&column) = clocks.first() {
            self.columns.push(column);
            for entry in &mut self.entries {
                let row = table.row(entry.row);
                let stamp = time(row.text(column))
                    .ok_or_else(|| row.error(column, "is not a time of day").help("write it like 13:00"))?;
                (entry.clock, entry.offset) = (entry.clock + stamp.time.unwrap_or(0), stamp.offset);
                self.stamps = self.stamps.or(stamp.is_range.then_some(Stamps::Start));
            }
            self.drop_false_offsets();
        } else if let Some(hour) = self.named(table, HOURS) {
            let numbers = table.rows().map(|row| whole(row, hour)).collect::<Result<Vec<_>>>()?;
            let minute = self.named(table, MINUTES);
            if minute.is_none() && !numbers.contains(&0) && numbers.iter().any(|&number| number >= 24) {
                self.number_periods(&numbers, zone);
                return Ok(());
            }
            for ((entry, row), hour) in self.entries.iter_mut().zip(table.rows()).zip(numbers) {
                entry.clock += hour * HOUR + minute.map_or(Ok(0), |column| whole(row, column))? * MINUTE;
            }
        } else {
            self.read_wide(table, zone);
        }
        Ok(())
    }

    /// Periods are numbered from 1. On a day of a clock change they go by the clock if the last has its usual number,
    /// and otherwise count the time that has passed.
    fn number_periods(&mut self, numbers: &[i64], zone: Option<&TimeZone>) {
        let mut last = BTreeMap::<i64, i64>::new();
        for (entry, &number) in self.entries.iter().zip(numbers) {
            last.entry(entry.clock).and_modify(|last| *last = number.max(*last)).or_insert(number);
        }
        let most = last.values().copied().max().unwrap_or(24);
        let count = [24, 48, 96].into_iter().find(|count| 24 * most <= 25 * count).unwrap_or(288);
        for (entry, number) in self.entries.iter_mut().zip(numbers) {
            let start =
                zone.filter(|_| last[&entry.clock] != count).and_then(|it| it.to_timestamp(calendar(entry.clock)).ok());
            entry.offset = start.map(|start| (entry.clock - start.as_second()) as i32);
            entry.clock += (number - 1) * DAY / count;
        }
        self.stamps = Some(Stamps::Start);
        self.notes.push(format!("the periods of a day are numbered from 1, and last {}", crate::duration(DAY / count)));
    }

    /// A row for each day, under headers that are times or count the periods.
    fn read_wide(&mut self, table: &Table, zone: Option<&TimeZone>) {
        let headers = || (0..).zip(table.names());
        let timed = headers().filter_map(|(column, name)| {
            let stamp = stamp::parse(name).filter(|stamp| stamp.date.is_none())?;
            Some((column, stamp.time?, stamp.is_range || stamp.offset.is_some()))
        });
        let timed: Vec<(u16, i64, bool)> = timed.collect();
        let numbered = headers().filter_map(|(column, name)| {
            let digits = name.trim_start_matches(|c: char| c.is_alphabetic() || " _".contains(c));
            Some((column, digits.parse::<u8>().ok().filter(|_| !name.starts_with("column"))?.into()))
        });
        let mut places: Vec<(u16, i64)> = numbered.collect();
        if timed.len() >= 4 {
            let wrap = |(place, &(column, time, _))| (column, if place > 0 && time == 0 { DAY } else { time });
            places = timed.iter().enumerate().map(wrap).collect();
            self.stamps = timed[0].2.then_some(Stamps::Start);
        } else if places.len() < 24 || places.windows(2).any(|pair| pair[1].1 != pair[0].1 + 1) {
            return;
        }
        let (days, mut numbers) = (std::mem::take(&mut self.entries), Vec::new());
        for day in days {
            for &(column, place) in places.iter().filter(|(at, _)| !table.row(day.row).text((*at).into()).is_empty()) {
                let clock = if timed.len() >= 4 { day.clock + place } else { day.clock };
                self.entries.push(Entry { column: Some(column), clock, ..day });
                numbers.push(place - places[0].1 + 1);
            }
        }
        if timed.len() < 4 {
            self.number_periods(&numbers, zone);
        }
        self.notes.push(format!("each row is a day of {} values", places.len()));
    }
}

/// That of the starts, if there is also one of ends.
fn date_column(table: &Table) -> Result<Option<usize>> {
    if let Some(name) = &table.format.time_column {
        let missing = || table.missing(&format!("`{name}`"), &format!("mend {}", table.format.key("time_column")));
        return table.choose(name)?.ok_or_else(missing).map(Some);
    }
    let row = table.typical();
    let tells_time = |&column: &usize| {
        let is_plausible =
            || stamp::parse(row.text(column)).is_some_and(|it| it.date.is_some()) || counted(row, column).is_some();
        is_date(row.text(column)) || (mentions(&table.names()[column], TIMES) && is_plausible())
    };
    let is_constant =
        |column| table.rows().len() > 300 && table.sample().all(|other| other.text(column) == row.text(column));
    let columns = (0..table.names().len()).filter(tells_time);
    Ok(columns.min_by_key(|&column| (is_constant(column), mentions(&table.names()[column], ENDS))))
}

/// A time that is written as a spreadsheet's days, or as seconds or milliseconds from 1970.
fn counted(row: Row<'_>, column: usize) -> Option<(i64, Option<i32>)> {
    match row.text(column).replace(',', ".").parse::<f64>().ok()? {
        days @ 3e4..7e4 => Some((((days - SERIAL_EPOCH) * DAY as f64).round() as i64, None)),
        seconds @ 4e8..4e9 => Some((seconds as i64, Some(0))),
        milliseconds @ 4e11..4e12 => Some((milliseconds as i64 / 1000, Some(0))),
        _ => None,
    }
}

fn whole(row: Row<'_>, column: usize) -> Result<i64> {
    let number = row.number(column).ok().filter(|number| number.fract() == 0.0 && (0.0..3000.0).contains(number));
    number
        .map(|number| number as i64)
        .ok_or_else(|| row.error(column, "is not part of a time").help("mend or remove that line"))
}
