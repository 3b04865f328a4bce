//! Memory for the bytes of blocks, used again and again.
//!
//! The allocator would keep freed buffers for each thread apart, so an agent would grow for as long as it ran.
//! Told to return them, it pays a page fault for every 4 KiB. So large buffers are mapped, and wait here between uses.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use memmap2::MmapMut;
use parking_lot::Mutex;

/// Smaller buffers come from the allocator.
const LEAST_MAPPED: usize = 64 << 10;
/// Buffers up to this size have a pool of their own, so that they and the large ones do not evict each other.
const MEDIUM: usize = 128 << 10;
/// Sizes are powers of two and this much more, for the frames' headers.
const HEADROOM: usize = 4096;
/// What a burst leaves behind beyond this goes back to the system.
const MAX_IDLE: usize = 48 << 20;

static LARGE_POOL: Pool = Pool::new(MAX_IDLE);
static MEDIUM_POOL: Pool = Pool::new(MAX_IDLE / 8);

fn pool_for(capacity: usize) -> &'static Pool {
    if capacity > MEDIUM + HEADROOM { &LARGE_POOL } else { &MEDIUM_POOL }
}

struct Pool {
    /// The longest idle first.
    idle: Mutex<VecDeque<MmapMut>>,
    max_idle: usize,
}

impl Pool {
    const fn new(max_idle: usize) -> Self {
        Self { idle: Mutex::new(VecDeque::new()), max_idle }
    }

    fn take(&self, least: usize) -> Option<MmapMut> {
        let size = least.saturating_sub(HEADROOM).checked_next_power_of_two()? + HEADROOM;
        let mut idle = self.idle.lock();
        if let Some(position) = idle.iter().rposition(|pages| pages.len() == size) {
            return idle.remove(position);
        }
        // Other sizes make way, so that no more is held than was once in use at the same time.
        let most = bytes_in(&idle).saturating_sub(size);
        let evicted = evict(&mut idle, most);
        drop((idle, evicted));
        MmapMut::map_anon(size).ok()
    }

    fn give_back(&self, pages: MmapMut) {
        let mut idle = self.idle.lock();
        idle.push_back(pages);
        let evicted = evict(&mut idle, self.max_idle);
        drop((idle, evicted));
    }
}

fn bytes_in(idle: &VecDeque<MmapMut>) -> usize {
    idle.iter().map(|pages| pages.len()).sum()
}

/// Returns the buffers, so that they can be unmapped after the lock is released.
fn evict(idle: &mut VecDeque<MmapMut>, most: usize) -> Vec<MmapMut> {
    let mut excess = bytes_in(idle).saturating_sub(most);
    let next = || idle.pop_front_if(|_| excess > 0).inspect(|pages| excess = excess.saturating_sub(pages.len()));
    std::iter::from_fn(next).collect()
}

enum Memory {
    Heap(Vec<u8>),
    Pages(MmapMut),
}

/// Of a fixed capacity. It shows only what was put in it, and never what its last user left.
pub struct Buffer {
    memory: Memory,
    len: usize,
}

impl Buffer {
    pub fn with_capacity(capacity: usize) -> Self {
        let pages = (capacity > LEAST_MAPPED).then(|| pool_for(capacity).take(capacity)).flatten();
        Self { memory: pages.map_or_else(|| Memory::Heap(vec![0; capacity]), Memory::Pages), len: 0 }
    }

    pub fn joined<'a>(parts: impl Iterator<Item = &'a [u8]> + Clone) -> Self {
        let mut buffer = Self::with_capacity(parts.clone().map(<[u8]>::len).sum());
        parts.for_each(|part| buffer.push(part));
        buffer
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.append(bytes.len()).copy_from_slice(bytes);
    }

    /// Adds so many bytes. The caller must write all of them, or drop the buffer.
    pub fn append(&mut self, len: usize) -> &mut [u8] {
        let start = self.len;
        self.len += len;
        &mut self[start..]
    }

    pub fn freeze(self) -> Bytes {
        if self.is_empty() { Bytes::new() } else { Bytes::from_owner(self) }
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Heap(bytes) => &bytes[..self.len],
            Memory::Pages(pages) => &pages[..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap(bytes) => &mut bytes[..self.len],
            Memory::Pages(pages) => &mut pages[..self.len],
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Memory::Pages(pages) = std::mem::replace(&mut self.memory, Memory::Heap(Vec::new())) {
            pool_for(pages.len()).give_back(pages);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn cycle(pool: &Pool, count: usize, size: usize) -> usize {
        let taken: Vec<_> = (0..count).map(|_| pool.take(size).unwrap()).collect();
        assert!(taken.iter().all(|pages| pages.len() >= size));
        taken.into_iter().for_each(|pages| pool.give_back(pages));
        bytes_in(&pool.idle.lock()) / MIB
    }

    #[test]
    fn the_pool_holds_no_more_than_was_in_use_at_once_and_little_of_a_burst() {
        let pool = Pool::new(MAX_IDLE);
        for _ in 0..10 {
            assert_eq!(cycle(&pool, 4, 4 * MIB + 512), 16);
            assert_eq!(cycle(&pool, 16, MIB - 1), 16);
        }
        assert_eq!(cycle(&pool, 100, MIB), MAX_IDLE / MIB - 1);
    }

    #[test]
    fn a_buffer_shows_nothing_of_its_last_user() {
        Buffer::with_capacity(MIB).append(MIB).fill(7);
        let mut buffer = Buffer::with_capacity(MIB);
        buffer.push(b"new");
        assert_eq!(buffer.freeze(), b"new"[..]);
    }
}
