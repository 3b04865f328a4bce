//! Random choices, which the seed decides.

use std::ops::Range;
use std::time::Duration;

use crate::api::DesiredState;
use crate::host;
use crate::plan::{Layout, LayoutKind};

pub const MAX_PODS: u64 = 7;

pub fn pick(range: Range<u64>) -> u64 {
    range.start + host::random() % (range.end - range.start)
}

pub fn one_in(chances: u64) -> bool {
    pick(0..chances) == 0
}

pub fn millis(range: Range<u64>) -> Duration {
    Duration::from_millis(pick(range))
}

pub fn lay_out(wanted: &mut DesiredState) {
    let kind =
        [LayoutKind::Sierra, LayoutKind::Rabbit, LayoutKind::Springfs, LayoutKind::Accordion][pick(0..4) as usize];
    let layout = Layout::new(kind, pick(5..MAX_PODS + 1) as u32, None, None, wanted.copies).unwrap();
    wanted.pods = layout.nearest(wanted.pods);
    wanted.layout = Some(layout);
}
