//! What a user says about a layout, with its defaults and its limits.

use arrayvec::ArrayVec;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::plan::snapshot::{MAX_COPIES, PodIndex};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LayoutKind {
    Sierra,
    Rabbit,
    Springfs,
    Accordion,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field} {problem}")]
pub struct InvalidLayout {
    /// `full`, `min`, `gears` or `copies`. The problem names no field, so that callers can use their own names.
    pub field: &'static str,
    pub problem: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LayoutSettings {
    pub kind: LayoutKind,
    pub full: u32,
    pub min: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gears: Option<Vec<u32>>,
    pub copies: u32,
}

impl LayoutSettings {
    pub fn new(
        kind: LayoutKind,
        full: u32,
        min: Option<u32>,
        gears: Option<Vec<u32>>,
        copies: u32,
    ) -> Result<Self, InvalidLayout> {
        let require = |holds: bool, field, problem| if holds { Ok(()) } else { Err(InvalidLayout { field, problem }) };
        require(
            (2..=MAX_COPIES as u32).contains(&copies),
            "copies",
            format!("must be from 2 to {MAX_COPIES}, not {copies}: one copy stays online while others are parked"),
        )?;
        let most = u32::from(PodIndex::MAX);
        require(full <= most, "full", format!("must be at most {most}, not {full}"))?;
        let too_few = |pods| format!("at least {copies}, not {pods}, since new blocks get {copies} copies online");
        require(full >= copies, "full", format!("must be {}", too_few(full)))?;
        if let Some(min) = min {
            require(min >= copies, "min", format!("must be {}", too_few(min)))?;
            require(min <= full, "min", format!("must be at most the full size, {full}, not {min}"))?;
        }
        let Some(list) = &gears else {
            let min = min.unwrap_or_else(|| usual_min(kind, full, copies).max(copies));
            return Ok(Self { kind, full, min, gears, copies });
        };
        let check = |holds, problem| require(holds, "gears", problem);
        check(list.is_sorted_by(|a, b| a < b), format!("must each be larger than the one before, unlike {list:?}"))?;
        check(list.last() == Some(&full), format!("must end with the full size, {full}"))?;
        check(list[0] >= copies, format!("must start with {}", too_few(list[0])))?;
        let min = min.unwrap_or(list[0]);
        check(list[0] == min, format!("must start with the minimum size, {min}; or leave the minimum out"))?;
        check(
            kind != LayoutKind::Sierra || list.len() == copies as usize,
            format!("must be {copies} sizes, not {}, since sierra has a gear for each copy", list.len()),
        )?;
        Ok(Self { kind, full, min, gears, copies })
    }
}

fn usual_min(kind: LayoutKind, full: u32, copies: u32) -> u32 {
    match kind {
        LayoutKind::Sierra => full.div_ceil(copies),
        LayoutKind::Accordion => full.div_ceil(10),
        // The fewest primaries that leave enough copies for the nth pod to hold an nth of the blocks.
        LayoutKind::Rabbit | LayoutKind::Springfs => {
            let mut left = f64::from(copies - 1);
            let runs_out = |&pod: &u32| {
                left -= 1.0 / f64::from(pod);
                left < 0.0
            };
            (1..=full).rev().find(runs_out).unwrap_or(1)
        }
    }
}

/// The pods with a block's copies.
pub type Ordinals = ArrayVec<u32, MAX_COPIES>;
