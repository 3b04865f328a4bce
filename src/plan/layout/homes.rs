//! A layout, and the pods that it calls a block's home.

use serde::{Deserialize, Serialize};

use super::accordion::Accordion;
use super::bands::Bands;
use super::settings::{InvalidLayout, LayoutKind, LayoutSettings, Ordinals};
use crate::host::BlockId;

/// Only its settings are stored, so a block's home under given settings is part of the format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "LayoutSettings", into = "LayoutSettings")]
pub struct Layout {
    pub(super) settings: LayoutSettings,
    pub(super) shape: Shape,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    Bands(Bands),
    Accordion(Accordion),
}

impl Layout {
    /// `gears` are ascending sizes, from `min` to `full`.
    pub fn new(
        kind: LayoutKind,
        full: u32,
        min: Option<u32>,
        gears: Option<Vec<u32>>,
        copies: u32,
    ) -> Result<Self, InvalidLayout> {
        let settings = LayoutSettings::new(kind, full, min, gears, copies)?;
        let shape = match kind {
            LayoutKind::Sierra => Shape::Bands(Bands::even(&settings)),
            LayoutKind::Rabbit | LayoutKind::Springfs => Shape::Bands(Bands::equal_work(&settings)),
            LayoutKind::Accordion => Shape::Accordion(Accordion::new(&settings)),
        };
        Ok(Self { settings, shape })
    }

    pub fn kind(&self) -> LayoutKind {
        self.settings.kind
    }

    pub fn min(&self) -> u32 {
        self.settings.min
    }

    pub fn full(&self) -> u32 {
        self.settings.full
    }

    pub fn copies(&self) -> u32 {
        self.settings.copies
    }

    /// The first so many pods hold a copy of every block. They are at most `min`.
    pub fn primaries(&self) -> u32 {
        match &self.shape {
            Shape::Bands(bands) => bands.primaries(),
            Shape::Accordion(_) => self.min(),
        }
    }

    /// Where a block belongs, in ascending order.
    pub fn home(&self, block: BlockId) -> Ordinals {
        match &self.shape {
            Shape::Bands(bands) => bands.home(block),
            Shape::Accordion(accordion) => accordion.home(block),
        }
    }

    /// Whether a pod that should have the block does not.
    pub fn is_displaced(&self, block: BlockId, holders: &[u32]) -> bool {
        self.home(block).iter().any(|pod| !holders.contains(pod))
    }

    /// The nearest size at which the store can run.
    pub fn nearest(&self, pods: u32) -> u32 {
        pods.clamp(self.min(), self.full())
    }
}

impl TryFrom<LayoutSettings> for Layout {
    type Error = InvalidLayout;
    fn try_from(LayoutSettings { kind, full, min, gears, copies }: LayoutSettings) -> Result<Self, InvalidLayout> {
        Self::new(kind, full, Some(min), gears, copies)
    }
}

impl From<Layout> for LayoutSettings {
    fn from(layout: Layout) -> Self {
        layout.settings
    }
}
