//! Packs small objects into shared blocks. Those that arrive together share one sync and one commit.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::block_size::BlockSize;
use super::error::Error;
use super::writer::{OpenBlock, Piece, Writer};
use crate::store::catalog::Extent;
use crate::store::net::Buffer;

/// Objects up to this size share blocks.
pub const SMALL: usize = 256 << 10;
/// With its block and holders, a group fits in one catalog batch.
const GROUP: usize = 64;
/// A group is held in memory a second time, so it takes no more objects once it is this long.
const GROUP_BYTES: usize = 1 << 20;

type Job = (Piece, Buffer, oneshot::Sender<Result<Extent, Error>>);

pub struct Packer(mpsc::Sender<Job>);

impl Packer {
    /// Works until it is dropped.
    pub fn start(writer: Arc<Writer>) -> Self {
        let (jobs, queue) = mpsc::channel(GROUP);
        tokio::spawn(pack(writer, queue));
        Self(jobs)
    }

    pub async fn write(&self, piece: Piece, frames: Buffer) -> Result<Extent, Error> {
        let (done, result) = oneshot::channel();
        let _ = self.0.send((piece, frames, done)).await;
        result.await.unwrap_or_else(|_| Err(Error::Unavailable("the agent is stopping".into())))
    }
}

async fn pack(writer: Arc<Writer>, mut queue: mpsc::Receiver<Job>) {
    // After a group has found no room, so many objects go alone, since some of them may still fit.
    let (mut open, mut singly): (Option<OpenBlock>, usize) = (None, 0);
    while let Some(first) = queue.recv().await {
        let mut len = first.1.len();
        let mut pieces = vec![first.0];
        let mut parts = vec![first.1];
        let mut waiters = vec![first.2];
        let size = writer.large_block_size(0).unwrap_or(BlockSize::SMALL);
        let (old_len, old_extents) = open.as_ref().map_or((0, 0), OpenBlock::fill);
        let fills_block = |len, extents| size.is_reached(old_len + len, old_extents + extents);
        while singly == 0
            && pieces.len() < GROUP
            && len < GROUP_BYTES
            && !fills_block(len, pieces.len())
            && let Ok((piece, more, waiter)) = queue.try_recv()
        {
            pieces.push(piece);
            len += more.len();
            parts.push(more);
            waiters.push(waiter);
        }
        let frames = Buffer::joined(parts.iter().map(|part| &part[..]));
        drop(parts);
        let extents = writer.write(&mut open, frames, &pieces, fills_block(len, pieces.len())).await;
        singly = if matches!(extents, Err(Error::Full)) { GROUP } else { singly.saturating_sub(1) };
        for (index, waiter) in waiters.into_iter().enumerate() {
            let _ = waiter.send(extents.as_ref().map(|extents| extents[index]).map_err(Clone::clone));
        }
    }
}
