//! The choices that a plan is made under: when pods go, and how receivers are picked.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// All leaving pods read until the end, and go together.
    Together,
    /// The highest ordinal is emptied first, and each pod goes when it is empty.
    Rolling,
    /// Every block gets a first copy on the staying pods before any gets a second, and so on. The
    /// leaving pods go together once each has so many.
    Keeping(u16),
}

/// How much each aim counts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Weights {
    pub load: f64,
    pub data: f64,
    pub duration: f64,
}

/// How receivers are chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum PlacementPolicy {
    /// So that all end together.
    #[default]
    Balanced,
    Random,
    Weighted(Weights),
}
