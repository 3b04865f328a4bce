//! Finds the columns of time, bytes read and bytes written in a CSV file.

use anyhow::{anyhow, bail, ensure};
use csv::StringRecord;

/// A title or notes may come before the header.
const HEADER_WITHIN: usize = 20;
const NAMES: [(&str, &[&str]); 3] = [
    (
        "time",
        &[
            "time",
            "timestamp",
            "date",
            "datetime",
            "ts",
            "t",
            "epoch",
            "second",
            "seconds",
            "minute",
            "minutes",
            "hour",
            "hours",
        ],
    ),
    ("read", &["read", "reads", "get", "sent", "out", "egress", "download", "downloaded"]),
    ("written", &["written", "write", "writes", "put", "received", "in", "ingress", "upload", "uploaded"]),
];

pub struct Column {
    number: usize,
    pub heading: String,
    /// Each with its line.
    pub cells: Vec<(u64, String)>,
    pub between_commas: bool,
}

impl Column {
    pub fn says(&self, any: &[&str]) -> bool {
        words(&self.heading).iter().any(|word| any.contains(&word.as_str()))
    }

    pub fn mistake(&self, row: usize, problem: &str) -> anyhow::Error {
        let (line, cell) = &self.cells[row];
        anyhow!("line {line}, column {} ({}): {cell:?} {problem}", self.number, self.heading)
    }
}

/// In lower case, from `bytes_read`, `Bytes read` or `bytesRead`. `MiB` stays one word.
pub fn words(heading: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut lower = 0;
    for letter in heading.chars() {
        spaced.extend((letter.is_uppercase() && lower > 1).then_some(' '));
        spaced.extend(letter.to_lowercase());
        lower = if letter.is_lowercase() { lower + 1 } else { 0 };
    }
    spaced.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).map(String::from).collect()
}

/// The rows that are not blank, each with its line.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = (u64, StringRecord)> {
    let mut format = csv::ReaderBuilder::new();
    format.delimiter(delimiter).has_headers(false).flexible(true).trim(csv::Trim::All);
    // Valid text in memory, with rows of any length, cannot fail to be read.
    let records = format.from_reader(text.as_bytes()).into_records().flatten();
    records.filter(|row| row.iter().any(|cell| !cell.is_empty())).map(move |row| {
        let (line, byte) = row.position().map_or((1, 0), |at| (at.line(), at.byte() as usize));
        (line + text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count() as u64, row)
    })
}

/// The columns that could be each of the three.
fn candidates(header: &StringRecord) -> [Vec<usize>; 3] {
    let headings: Vec<_> = header.iter().map(words).collect();
    let says = |at: usize, any: &[&str]| headings[at].iter().any(|word| any.contains(&word.as_str()));
    // Plain words go before loose ones, as in "read in MB" or "bytes out per second".
    let order = [
        (1, &NAMES[1].1[..2]),
        (2, &NAMES[2].1[..3]),
        (0, &NAMES[0].1[..4]),
        (1, NAMES[1].1),
        (2, NAMES[2].1),
        (0, NAMES[0].1),
    ];
    let mut found = [const { Vec::new() }; 3];
    let mut taken = vec![false; headings.len()];
    for (role, names) in order {
        if found[role].is_empty() {
            found[role] = (0..headings.len()).filter(|&at| !taken[at] && says(at, names)).collect();
            found[role].iter().for_each(|&at| taken[at] = true);
        }
    }
    for columns in &mut found {
        if columns.iter().any(|&at| says(at, &["bytes"])) {
            columns.retain(|&at| says(at, &["bytes"]));
        }
    }
    found
}

/// `None` if it has the shape of a trace of jobs.
pub fn find(text: &str) -> anyhow::Result<Option<[Column; 3]>> {
    let starts = b",;\t|".map(|delimiter| (delimiter, rows(text, delimiter).take(HEADER_WITHIN).collect::<Vec<_>>()));
    let all =
        || starts.iter().flat_map(|(delimiter, rows)| rows.iter().map(move |(line, row)| (*delimiter, *line, row)));
    let named = |row| candidates(row).iter().filter(|columns| !columns.is_empty()).count();
    if let Some((delimiter, line, header)) = all().find(|(_, _, row)| named(row) == 3) {
        let mut places = [0; 3];
        for (role, columns) in candidates(header).into_iter().enumerate() {
            if let [first, second, ..] = columns[..] {
                let name = NAMES[role].0;
                let first = first + 1;
                let second = second + 1;
                bail!("line {line}: columns {first} and {second} could both be {name:?}; merge them, or remove one");
            }
            places[role] = columns[0];
        }
        return columns(text, delimiter, line, header, places).map(Some);
    }
    let firsts = || starts.iter().filter_map(|(delimiter, rows)| Some((*delimiter, &rows.first()?.1)));
    let is_figures = |row: &StringRecord| row.iter().all(|cell| cell.starts_with(|first: char| first.is_ascii_digit()));
    // Commas come last, since they may be decimal ones.
    if let Some((delimiter, _)) = firsts().rfind(|(_, row)| row.len() == 3 && is_figures(row)) {
        return columns(text, delimiter, 0, &NAMES.iter().map(|(name, _)| name).collect(), [0, 1, 2]).map(Some);
    }
    let nearest = all().rev().max_by_key(|(_, _, row)| named(row));
    let is_jobs = all().any(|(delimiter, _, row)| delimiter == b'\t' && row.len() >= 6);
    let Some((_, line, header)) = nearest.filter(|_| !is_jobs) else { return Ok(None) };
    let missing = NAMES.iter().zip(candidates(header)).filter(|(_, columns)| columns.is_empty());
    bail!(
        "line {line}: no column is headed {}; a CSV needs a header such as time,read,written, and a job six cells with tabs between",
        missing.map(|((name, _), _)| format!("{name:?}")).collect::<Vec<_>>().join(" or ")
    )
}

fn columns(
    text: &str,
    delimiter: u8,
    after: u64,
    header: &StringRecord,
    places: [usize; 3],
) -> anyhow::Result<[Column; 3]> {
    let between_commas = delimiter == b',';
    let mut columns =
        places.map(|at| Column { number: at + 1, heading: header[at].into(), cells: Vec::new(), between_commas });
    // Files that were joined have a header each.
    for (line, row) in rows(text, delimiter).filter(|(line, row)| *line > after && row != header) {
        ensure!(
            places.iter().all(|&at| at < row.len()) && row.iter().skip(header.len()).all(str::is_empty),
            "line {line}: it has {} cells, but there are {} columns; complete or remove it, and quote cells that hold {:?}",
            row.len(),
            header.len(),
            char::from(delimiter)
        );
        for (column, at) in columns.iter_mut().zip(places) {
            column.cells.push((line, row[at].trim_matches('"').into()));
        }
    }
    Ok(columns)
}
