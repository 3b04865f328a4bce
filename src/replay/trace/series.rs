//! Turns rows of time, bytes read and bytes written, at any steps, into minutes.

use anyhow::ensure;

use super::minutes::{Demand, MAX_MINUTES, MINUTE, Trace};
use super::table::Column;
use super::{bytes, times};

/// So many rows that never fall are more likely a counter than a load.
const SUSPICIOUS: usize = 10;

#[derive(Clone, Copy, PartialEq)]
enum Meaning {
    /// Bytes, or bytes a second, from the row's time until the next row's.
    Amount,
    Rate,
    /// Bytes so far, which start again from nothing when a process does.
    Counter,
}

impl Meaning {
    fn of(column: &Column) -> Self {
        let heading = column.heading.to_lowercase();
        if column.says(&["increase", "delta"]) {
            Self::Amount
        } else if column.says(&["rate", "irate", "s", "sec", "second"]) || bytes::has_rates(column) {
            Self::Rate
        } else if column.says(&["counter", "cumulative"]) || heading.contains("_total") {
            Self::Counter
        } else {
            Self::Amount
        }
    }
}

pub fn parse([time, read, written]: &[Column; 3]) -> anyhow::Result<Trace> {
    let times = times::parse(time)?;
    let mut order: Vec<_> = (0..times.len()).collect();
    order.sort_by(|&a, &b| times[a].total_cmp(&times[b]));
    let (&[first, ..], &[.., before, last]) = (&order[..], &order[..]) else {
        anyhow::bail!("it needs two rows or more, to tell how long a row lasts");
    };
    if let Some(&[earlier, row]) = order.array_windows().find(|&&[a, b]| times[a] == times[b]) {
        let line = time.cells[earlier].0;
        return Err(time.mistake(
            row,
            &format!("is also on line {line}; sum the rows of each time, and give times in full and in UTC"),
        ));
    }
    let span = times[last] - times[first];
    if span > MAX_MINUTES * MINUTE {
        return Err(time.mistake(last, &format!("is over 31 days after line {}; replay a part", time.cells[first].0)));
    }
    let end = span + times[last] - times[before];
    ensure!(end >= MINUTE, "it covers less than a minute; times must be dates, or seconds");

    let decimal = bytes::decimal_mark([read, written]);
    let mut minutes = Vec::new();
    let mut rising = Vec::new();
    for (column, is_written) in [(read, false), (written, true)] {
        ensure!(
            !column.says(&["bits", "bit", "bps", "kbps", "mbps", "gbps", "mbit", "gbit"]),
            "{:?} may be in bits; give it in bytes",
            column.heading
        );
        let values = bytes::parse(column, decimal)?;
        let meaning = Meaning::of(column);
        let samples = order.iter().map(|&row| (times[row] - times[first], values[row]));
        let mut samples: Vec<_> = samples
            .filter_map(|(at, value)| Some((at, value.or((meaning != Meaning::Counter).then_some(0.0))?)))
            .collect();
        let steps = |way: fn(&f64, &f64) -> bool| samples.array_windows().filter(|[a, b]| way(&a.1, &b.1)).count();
        let rises = steps(f64::lt);
        let falls = steps(f64::gt);
        if meaning == Meaning::Counter {
            ensure!(
                falls <= 1 + rises / 4,
                "{:?} is named like a counter, but falls {falls} times; if it is the bytes of each row, rename it",
                column.heading
            );
        } else {
            rising.extend((meaning == Meaning::Amount && falls == 0 && rises >= SUSPICIOUS).then_some(&column.heading));
            samples.push((end, 0.0));
        }
        for &[(from, value), (to, next)] in samples.array_windows() {
            let bytes = match meaning {
                Meaning::Amount => value,
                Meaning::Rate => value * (to - from),
                Meaning::Counter if next < value => next,
                Meaning::Counter => next - value,
            };
            spread(&mut minutes, from, to, bytes, is_written);
        }
    }
    ensure!(minutes.iter().any(|minute| minute.total > 0.0), "it has no row that reads or writes");
    let doubt = rising.first().map(|heading| {
        format!(
            "{heading:?} only rises, but is taken as the bytes of each row; if it is a counter, add _total to its name"
        )
    });
    Ok(Trace { minutes, doubt })
}

fn spread(minutes: &mut Vec<Demand>, from: f64, to: f64, bytes: f64, is_written: bool) {
    let from = from / MINUTE;
    let to = to / MINUTE;
    minutes.resize(minutes.len().max(to.ceil() as usize), Demand::default());
    for (at, minute) in
        minutes.iter_mut().enumerate().take(to.ceil() as usize).skip(from as usize).filter(|_| to > from)
    {
        let rate = bytes * (to.min(at as f64 + 1.0) - from.max(at as f64)) / (to - from) / MINUTE;
        minute.total += rate;
        minute.written += if is_written { rate } else { 0.0 };
    }
}
