//! A column of bytes, with the separators and units that spreadsheets and Grafana give them.

use super::table::{Column, words};

const MISSING: [&str; 6] = ["", "-", "nan", "null", "undefined", "n/a"];

/// A cell's figure and its unit.
fn split(cell: &str) -> (&str, &str) {
    let figure = cell.trim_end_matches(|letter: char| letter.is_alphabetic() || letter == '/');
    (figure.trim(), &cell[figure.len()..])
}

pub fn has_rates(column: &Column) -> bool {
    column.cells.iter().any(|(_, cell)| cell.ends_with("/s"))
}

/// Of a unit in lower case.
fn factor(unit: &str) -> Option<f64> {
    let prefix = unit.strip_suffix('b').or(unit.strip_suffix("bytes"))?;
    let (letter, base) = prefix.strip_suffix('i').map_or((prefix, 1000f64), |letter| (letter, 1024.0));
    Some(base.powi(["", "k", "m", "g", "t", "p"].iter().position(|known| *known == letter)? as i32))
}

fn number(figure: &str, decimal: char) -> Option<f64> {
    let (whole, fraction) = figure.split_once(decimal).unwrap_or((figure, ""));
    let groups: Vec<_> = whole.split(['.', ',', '\'', '’', ' ', '\u{a0}', '\u{202f}']).collect();
    let is_grouped = (1..=3).contains(&groups[0].len())
        && !whole.starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    let plain = if fraction.is_empty() { groups.concat() } else { format!("{}.{fraction}", groups.concat()) };
    plain.parse().ok().filter(|_| groups.len() == 1 || is_grouped)
}

/// The one that the file shows by a figure that can be read no other way.
pub fn decimal_mark(columns: [&Column; 2]) -> Option<char> {
    let shown = |(_, cell): &(u64, String)| match ['.', ','].map(|mark| number(split(cell).0, mark)) {
        [Some(_), None] => Some('.'),
        [None, Some(_)] => Some(','),
        _ => None,
    };
    columns.iter().flat_map(|column| &column.cells).find_map(shown).or(columns[0].between_commas.then_some('.'))
}

/// `None` where a sample is missing.
pub fn parse(column: &Column, decimal: Option<char>) -> anyhow::Result<Vec<Option<f64>>> {
    let usual = words(&column.heading).iter().filter_map(|word| factor(word)).fold(1.0, f64::max);
    let cell = |(row, (_, cell)): (usize, &(u64, String))| {
        if MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word)) {
            return Ok(None);
        }
        let (figure, unit) = split(cell);
        let value = number(figure, decimal.unwrap_or('.'));
        if decimal.is_none() && value != number(figure, ',') {
            return Err(column.mistake(
                row,
                "may have decimals or thousands; save it with no thousands separator, or as whole bytes",
            ));
        }
        let unit = unit.trim_end_matches("/s");
        // A small b is bits.
        let factor =
            if unit.is_empty() { Some(usual) } else { factor(&unit.to_lowercase()).filter(|_| !unit.ends_with('b')) };
        let bytes = value.zip(factor).map(|(value, factor)| value * factor).filter(|bytes| (0.0..1e19).contains(bytes));
        bytes.map(Some).ok_or_else(|| column.mistake(row, "is not a number of bytes, such as 1500000 or 1.5 MB"))
    };
    column.cells.iter().enumerate().map(cell).collect()
}
