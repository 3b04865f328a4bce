//! The large blocks that an agent is filling. Each takes one piece at a time, so there are about as many as the agent
//! has had uploads at once.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::error::Error;
use super::writer::{OpenBlock, Piece, Writer};
use crate::host::BlockId;
use crate::store::catalog::Extent;
use crate::store::net::Buffer;

/// One that does not fit here just stays short.
const MAX_IDLE: usize = 256;
/// After so long, a rescale may have sealed the block, or deletes ended it. An append would then be written in vain.
const STALE_AFTER: Duration = Duration::from_millis(200);
/// A block waits so long for its upload's next piece, since pieces that follow each other become one extent.
const RESERVED_FOR: Duration = Duration::from_secs(6);

/// Where a piece stands in its object.
#[derive(Clone, Copy)]
pub struct Sequence {
    /// About how many bytes come before it.
    pub position: u64,
    /// The block of the piece before.
    pub after: Option<BlockId>,
    /// Whether the next piece should follow it in its block.
    pub is_continued: bool,
}

struct Idle {
    block: OpenBlock,
    since: Instant,
    is_reserved: bool,
}

pub struct OpenBlocks {
    writer: Arc<Writer>,
    /// The one that was used last is used first, so that few blocks stay short.
    idle: Mutex<Vec<Idle>>,
}

impl OpenBlocks {
    pub fn new(writer: Arc<Writer>) -> Self {
        Self { writer, idle: Mutex::default() }
    }

    /// Appends the piece to one of them, or gives it a block of its own if blocks are not to be large.
    pub async fn write(&self, piece: Piece, frames: Buffer, sequence: Sequence) -> Result<Extent, Error> {
        let Some(size) = self.writer.large_block_size(sequence.position) else {
            return Ok(self.writer.write(&mut None, frames, &[piece], true).await?[0]);
        };
        let mut open = match self.take(sequence.after) {
            Some(idle) if idle.since.elapsed() > STALE_AFTER => self.writer.if_still_open(idle.block).await?,
            idle => idle.map(|idle| idle.block),
        };
        let (len, extents) = open.as_ref().map_or((0, 0), OpenBlock::fill);
        let seal = size.is_reached(len + frames.len(), extents + 1);
        let extent = self.writer.write(&mut open, frames, &[piece], seal).await?[0];
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE {
            idle.extend(open.map(|block| Idle { block, since: Instant::now(), is_reserved: sequence.is_continued }));
        }
        Ok(extent)
    }

    fn take(&self, preferred: Option<BlockId>) -> Option<Idle> {
        let mut idle = self.idle.lock();
        let is_free = |idle: &Idle| !idle.is_reserved || idle.since.elapsed() > RESERVED_FOR;
        let own = idle.iter().rposition(|idle| Some(idle.block.id()) == preferred);
        let position = own.or_else(|| idle.iter().rposition(is_free))?;
        Some(idle.remove(position))
    }
}
