//! What the replay needs from a store, whatever its layout.

use crate::autoscale::{AutoscalePolicy, History, Verdict};

pub const COPIES: u32 = 3;

/// A minute's load, in pods' worth.
#[derive(Clone, Copy)]
pub struct Need {
    pub pods: f64,
    pub written_share: f64,
}

pub trait ReplayedStore {
    /// The pods that are paid for.
    fn pods(&self) -> u32;
    fn wanted(&self) -> u32;
    /// The pods' worth of such load that it can carry. It need not be exact above the need.
    fn capacity(&self, need: Need) -> f64;
    fn decide(&self, policy: &AutoscalePolicy, history: &History) -> Verdict;
    fn resize(&mut self, to: u32);
    /// Asks for the size that the need calls for, with new pods started already.
    fn foresee(&mut self, need: Need, least: u32);
    /// Lets a minute go by, and returns the bytes moved.
    fn pass(&mut self, need: Need) -> f64;
}
