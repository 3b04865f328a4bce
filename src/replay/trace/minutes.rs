//! A trace once it is read.

pub const MINUTE: f64 = 60.0;
pub const MAX_MINUTES: f64 = 31.0 * 24.0 * 60.0;

/// Bytes a second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Demand {
    /// Read and written.
    pub total: f64,
    pub written: f64,
}

pub struct Trace {
    pub minutes: Vec<Demand>,
    /// Where it may have been meant otherwise than it was read.
    pub doubt: Option<String>,
}
