//! What the sweep does on a volume: it keeps track of the copies to look at, and removes copies and parts of them.

use std::fs::File;
use std::io;

use tokio::time::Instant;

use super::files::Volume;
use super::hole_files;
use super::state::{COMMIT_GRACE, STILL_GOOD, State};
use crate::host::{BlockId, remove_if_there};
use crate::store::catalog::Holes;

impl Volume {
    pub fn suspect(&self, blocks: &[BlockId]) {
        let mut state = self.state.lock();
        for block in blocks {
            if state.files.contains_key(block) {
                state.suspects.insert(*block, Instant::now());
            }
        }
    }

    /// Takes a block out of the running sweep, and leaves it to a later one.
    pub fn spare(&self, block: BlockId) {
        self.state.lock().spare(block);
    }

    #[cfg(test)]
    pub fn is_suspect(&self, block: BlockId) -> bool {
        self.state.lock().suspects.contains_key(&block)
    }

    pub fn suspect_all(&self) {
        let State { files, suspects, checked, .. } = &mut *self.state.lock();
        checked.retain(|_, when| when.elapsed() <= STILL_GOOD);
        for block in files.keys() {
            suspects.entry(*block).or_insert(Instant::now() + COMMIT_GRACE);
        }
    }

    /// Starts a sweep with up to `limit` of the suspects that are due.
    pub fn condemn_due(&self, limit: usize) -> Vec<BlockId> {
        let mut state = self.state.lock();
        let now = Instant::now();
        let due: Vec<_> =
            state.suspects.extract_if(.., |_, due| *due <= now).map(|(block, _)| block).take(limit).collect();
        state.condemned = due.iter().copied().collect();
        due
    }

    pub fn delete_if_condemned(&self, block: BlockId) -> io::Result<()> {
        let lists = self.hole_lists.lock();
        let _naming = self.lock_name(block);
        let mut state = self.state.lock();
        if !state.condemned.remove(&block) {
            return Ok(());
        }
        let had_holes = state.freed.contains_key(&block);
        state.set(block, None);
        drop(state);
        remove_if_there(&self.path(block))?;
        // No crash may leave the copy without its list. A list without a copy goes when the volume is next opened.
        if had_holes && self.sync_names().is_ok() {
            lists.remove(block)?;
        }
        Ok(())
    }

    /// Has the label say, from the next epoch on, that the volume has holes. It must say so before any is punched.
    pub fn expect_holes(&self) {
        self.state.lock().has_holes = true;
    }

    /// Gives back the room of these holes in the copy, if the volume still has it.
    pub fn punch(&self, block: BlockId, holes: &Holes) -> io::Result<()> {
        let lists = self.hole_lists.lock();
        let Some(len) = self.len_of(block) else { return Ok(()) };
        let file = File::options().write(true).open(self.path(block))?;
        // The list comes first, since a restore takes every byte that it does not name for present.
        let listed = lists.extend(block, holes, len)?;
        let before = self.freed_of(block);
        // A check that meets a new hole must find that the copy has holes.
        self.state.lock().set_freed(block, Some(before.unwrap_or(0)));
        hole_files::punch(&file, &holes.within(len))?;
        self.state.lock().set_freed(block, Some(listed.freed()));
        Ok(())
    }

    /// Makes the copy no longer than `len`.
    pub fn cut_off(&self, block: BlockId, len: u32) -> io::Result<()> {
        let lists = self.hole_lists.lock();
        let freed = self.freed_of(block).map(|freed| io::Result::Ok(freed.min(lists.read(block)?.within(len).freed())));
        let freed = freed.transpose()?;
        let _naming = self.lock_name(block);
        if self.len_of(block) > Some(len) {
            File::options().write(true).open(self.path(block))?.set_len(len.into())?;
            let mut state = self.state.lock();
            state.set_freed(block, freed);
            state.set(block, Some(len));
        }
        Ok(())
    }
}
