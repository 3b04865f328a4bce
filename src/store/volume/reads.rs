//! Reads block files, without a thread of their own where the page cache has the bytes.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

use super::files::{Volume, blocking};
use crate::host::{self, BlockId};
use crate::store::fault::Fault;
use crate::store::net::Buffer;

/// The kernel cuts a longer hint short, depending on the device.
const ADVICE_STEP: usize = 128 << 10;
/// A longer copy from the page cache gets a thread of its own, so as not to hold up other requests.
const BRIEF_READ: u32 = 1 << 20;

impl Volume {
    pub fn read(&self, block: BlockId, offset: u32, len: u32) -> Result<Bytes, Fault> {
        self.pace.count(len);
        Ok(read_at(&File::open(self.path(block))?, offset.into(), len as usize)?)
    }

    /// The same without blocking the caller's thread.
    pub async fn read_soon(self: &Arc<Self>, block: BlockId, offset: u32, len: u32) -> Result<Bytes, Fault> {
        if let Some(bytes) = self.read_cached(block, offset, len) {
            return Ok(bytes);
        }
        let volume = self.clone();
        blocking(move || volume.read(block, offset, len)).await
    }

    /// The same if that needs no wait for a device, and so no thread of its own.
    pub fn read_cached(&self, block: BlockId, offset: u32, len: u32) -> Option<Bytes> {
        if len > BRIEF_READ || host::is_simulated() {
            return None;
        }
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
            use rustix::io::ReadWriteFlags;
            let flags = OFlags::RDONLY | OFlags::CLOEXEC;
            let file = openat2(&self.folder, block.to_string(), flags, Mode::empty(), ResolveFlags::CACHED).ok()?;
            // A memory volume never waits, but does not know the flag.
            let patience = if self.is_in_memory { ReadWriteFlags::empty() } else { ReadWriteFlags::NOWAIT };
            let mut buffer = Buffer::with_capacity(len as usize);
            let slices = &mut [io::IoSliceMut::new(buffer.append(len as usize))];
            let read = rustix::io::preadv2(&file, slices, offset.into(), patience);
            (read == Ok(len as usize)).then(|| buffer.freeze())
        }
        #[cfg(not(target_os = "linux"))]
        {
            let _ = (block, offset, len, self.is_in_memory);
            None
        }
    }

    /// A guess from its last byte.
    pub fn is_cached(&self, block: BlockId, range: &Range<u32>) -> bool {
        let last = range.clone().next_back();
        self.is_in_memory || host::is_simulated() || last.is_none_or(|last| self.read_cached(block, last, 1).is_some())
    }

    /// Returns when this part of the block is in the page cache.
    pub fn read_ahead(&self, block: BlockId, range: Range<u32>) -> Result<(), Fault> {
        let file = File::open(self.path(block))?;
        self.pace.count(range.len() as u32);
        range.clone().step_by(ADVICE_STEP).for_each(|offset| advise(&file, Advice::Soon(offset)));
        Ok(file.read_exact_at(&mut [0], range.end.saturating_sub(1).into())?)
    }
}

pub fn read_at(file: &File, offset: u64, len: usize) -> io::Result<Bytes> {
    let mut buffer = Buffer::with_capacity(len);
    file.read_exact_at(buffer.append(len), offset)?;
    Ok(buffer.freeze())
}

pub enum Advice {
    /// The step from this offset.
    Soon(u32),
    Forget,
    NoReadAhead,
}

/// A hint to the page cache, where the system takes one.
pub fn advise(file: &File, advice: Advice) {
    #[cfg(target_os = "linux")]
    {
        let (offset, len, advice) = match advice {
            Advice::Soon(offset) => (offset, ADVICE_STEP as u64, rustix::fs::Advice::WillNeed),
            Advice::Forget => (0, 0, rustix::fs::Advice::DontNeed),
            Advice::NoReadAhead => (0, 0, rustix::fs::Advice::Random),
        };
        let _ = rustix::fs::fadvise(file, offset.into(), std::num::NonZeroU64::new(len), advice);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, advice);
}
