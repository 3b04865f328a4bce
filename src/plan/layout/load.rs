//! The bytes that one client has lately sent to each pod or read from it, and so which copy to read.
//!
//! Low ordinals hold the most and take the most writes. Reading from the least loaded holder leaves them only
//! the reads that nobody else can serve. If every client evens out its own load, the sum is even too.

use std::cmp::Reverse;

/// All counts are halved after so many requests for each pod. With a shorter memory, a pod that holds just its
/// share would not make up for the reads that it missed by chance.
const HALF_LIFE: usize = 256;

/// Start a new one when pods wake, or they would be sent all that they hold until they had caught up.
#[derive(Clone, Debug, Default)]
pub struct Load {
    bytes: Vec<u64>,
    requests: usize,
}

impl Load {
    /// Call it when a read or write is sent, so that those in flight count.
    pub fn add(&mut self, ordinal: u32, bytes: u64) {
        let at = ordinal as usize;
        if at >= self.bytes.len() {
            self.bytes.resize(at + 1, 0);
        }
        self.bytes[at] = self.bytes[at].saturating_add(bytes);
        self.requests += 1;
        if self.requests >= HALF_LIFE * self.bytes.len() {
            self.requests = 0;
            self.bytes.iter_mut().for_each(|bytes| *bytes /= 2);
        }
    }

    /// Lower is better. Of equals, the higher ordinal has fewer other blocks to serve.
    pub(super) fn rank(&self, ordinal: u32) -> (u64, Reverse<u32>) {
        (self.bytes.get(ordinal as usize).copied().unwrap_or(0), Reverse(ordinal))
    }

    /// Sorts a block's running holders into the order in which to try them.
    pub fn read_order<T>(&self, holders: &mut [T], ordinal: impl Fn(&T) -> u32) {
        holders.sort_unstable_by_key(|holder| self.rank(ordinal(holder)));
    }
}
