//! Settings and inputs for property tests.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

/// The same cases every time. `FUZZ=N` runs N times as many, from a seed of N.
pub fn seeded(cases: u32) -> Config {
    let times = std::env::var("FUZZ").map_or(1, |times| times.parse().expect("FUZZ must be a number"));
    Config {
        cases: cases * times,
        rng_seed: RngSeed::Fixed(times.into()),
        failure_persistence: None,
        ..Config::default()
    }
}

const AWKWARD: [&str; 20] = [
    "\0",
    "\n",
    "\r",
    "\t",
    " ",
    "\"",
    "\\",
    "%",
    "&",
    "=",
    "-",
    ",",
    ":",
    "[",
    "{",
    "é",
    "\u{feff}",
    "e308",
    "4294967296",
    "18446744073709551616",
];

/// One of the samples with a few cuts, repeats, flipped bits and awkward additions.
pub fn mangled(samples: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let edits = prop::collection::vec((0..5, any::<Index>(), any::<u8>()), 1..5);
    (prop::sample::select(samples), edits).prop_map(|(mut bytes, edits)| {
        for (kind, at, amount) in edits {
            let at = at.index(bytes.len() + 1);
            let end = bytes.len().min(at + usize::from(amount % 16));
            match kind {
                0 => bytes.truncate(at),
                1 => drop(bytes.drain(at..end)),
                2 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
                3 => bytes[at..].iter_mut().take(1).for_each(|byte| *byte ^= 1 << (amount % 8)),
                _ => drop(bytes.splice(at..at, AWKWARD[usize::from(amount) % AWKWARD.len()].bytes())),
            }
        }
        bytes
    })
}

pub fn mangled_text(samples: &[&str]) -> impl Strategy<Value = String> + use<> {
    mangled(samples.iter().map(|&sample| sample.into()).collect())
        .prop_map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}
