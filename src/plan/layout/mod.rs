//! Geared layouts: every block has a copy on the lowest ordinals, so the others can be parked with their data.

mod accordion;
mod bands;
mod cover;
mod draw;
mod load;
mod moves;
mod offload;
mod passive;
mod settings;
#[cfg(test)]
mod tests;

use accordion::Accordion;
use arrayvec::ArrayVec;
use bands::Bands;
pub use load::Load;
pub use offload::Now;
use serde::{Deserialize, Serialize};
use settings::Settings;
pub use settings::{InvalidLayout, Kind};

use super::{BlockId, MAX_COPIES};

/// The pods with a block's copies.
pub type Ordinals = ArrayVec<u32, MAX_COPIES>;

/// Only its settings are stored, so a block's home under given settings is part of the format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Settings", into = "Settings")]
pub struct Layout {
    settings: Settings,
    shape: Shape,
}

#[derive(Clone, Debug, PartialEq)]
enum Shape {
    Bands(Bands),
    Accordion(Accordion),
}

impl Layout {
    /// `gears` are ascending sizes, from `min` to `full`.
    pub fn new(
        kind: Kind,
        full: u32,
        min: Option<u32>,
        gears: Option<Vec<u32>>,
        copies: u32,
    ) -> Result<Self, InvalidLayout> {
        let settings = Settings::new(kind, full, min, gears, copies)?;
        let shape = match kind {
            Kind::Sierra => Shape::Bands(Bands::even(&settings)),
            Kind::Rabbit | Kind::Springfs => Shape::Bands(Bands::equal_work(&settings)),
            Kind::Accordion => Shape::Accordion(Accordion::new(&settings)),
        };
        Ok(Self { settings, shape })
    }

    pub fn kind(&self) -> Kind {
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

impl TryFrom<Settings> for Layout {
    type Error = InvalidLayout;
    fn try_from(Settings { kind, full, min, gears, copies }: Settings) -> Result<Self, InvalidLayout> {
        Self::new(kind, full, Some(min), gears, copies)
    }
}

impl From<Layout> for Settings {
    fn from(layout: Layout) -> Self {
        layout.settings
    }
}
