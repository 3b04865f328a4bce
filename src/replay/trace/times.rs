//! A column of times, as seconds.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;

use super::table::Column;

const DAYS: [&str; 8] =
    ["%Y-%m-%d", "%Y/%m/%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%y", "%d.%m.%y"];
const CLOCKS: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];

type Reading<'a> = Box<dyn Fn(&str) -> Option<f64> + 'a>;

/// One spelling must fit every row. If both day first and month first do, the rows are taken to be days apart
/// and not months, which no trace is long enough for.
pub fn parse(column: &Column) -> anyhow::Result<Vec<f64>> {
    let mut readings: Vec<Reading<'_>> = vec![Box::new(|cell| number(cell, column)), Box::new(iso)];
    readings.extend(DAYS.map(|format| Box::new(move |cell: &str| spelled(cell, format)) as Reading<'_>));
    let read = |reading: &Reading<'_>| column.cells.iter().map_while(|(_, cell)| reading(cell)).collect::<Vec<_>>();
    let span = |times: &[f64]| times.iter().map(|time| (time - times[0]).abs()).fold(0.0, f64::max);
    let best = readings.iter().map(read).min_by(|a, b| b.len().cmp(&a.len()).then(span(a).total_cmp(&span(b))));
    match best.unwrap_or_default() {
        times if times.len() == column.cells.len() => Ok(times),
        times => Err(column.mistake(
            times.len(),
            "is not a time like the others; write all as 2026-01-05 14:30:00 or all as seconds, and remove any totals",
        )),
    }
}

fn number(cell: &str, column: &Column) -> Option<f64> {
    // Three digits after a comma may be thousands.
    let is_decimal = cell.split_once(',').is_some_and(|(whole, rest)| rest.len() != 3 || whole.len() > 3);
    let number = cell.replacen(',', if is_decimal { "." } else { "," }, 1).parse::<f64>().ok();
    // A count since 1970 shows its unit by its size.
    Some(match number.filter(|number| (0.0..1e20).contains(number))? {
        nanos @ 1e17.. => nanos / 1e9,
        micros @ 1e14.. => micros / 1e6,
        millis @ 1e11.. => millis / 1e3,
        millis if column.says(&["ms", "millis", "milliseconds"]) => millis / 1e3,
        seconds @ 1e9.. => seconds,
        minutes if column.says(&["min", "minute", "minutes"]) => minutes * 60.0,
        hours if column.says(&["h", "hour", "hours"]) => hours * 3600.0,
        seconds => seconds,
    })
}

fn seconds(time: Timestamp) -> f64 {
    time.as_duration().as_secs_f64()
}

fn iso(cell: &str) -> Option<f64> {
    let cell = cell.trim_end_matches(" UTC");
    cell.parse().or_else(|_| Offset::UTC.to_timestamp(cell.parse::<DateTime>()?)).ok().map(seconds)
}

fn spelled(cell: &str, format: &str) -> Option<f64> {
    let (day, clock) = cell.split_once(' ').unwrap_or((cell, "0:00"));
    let day = Date::strptime(format, day.trim_end_matches(',')).ok().filter(|day| day.year() >= 1900)?;
    let clock = CLOCKS.iter().find_map(|format| Time::strptime(format, clock.trim()).ok())?;
    Offset::UTC.to_timestamp(day.to_datetime(clock)).ok().map(seconds)
}
