//! Sorts new copies into the batches in which they are committed.
//!
//! A batch fails if any of its receivers sweeps while it is on its way, so each names few receivers. And a commit
//! costs etcd as much as a block costs its agents, so copies wait for company until they are flushed.
//!
//! Two batches with copies of one block would make each other fail, so the later copy waits for the earlier batch.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::commit::{BATCH, NewCopy, RECEIVERS_A_BATCH};
use super::pod_queue::MoveIndex;
use crate::host::{BlockId, VolumeId};

pub type Batch = Vec<(MoveIndex, NewCopy)>;

#[derive(Default)]
pub struct Batches {
    filling: BTreeMap<VolumeId, Batch>,
    full: VecDeque<Batch>,
    /// The blocks of the batches that are on their way, and the copies that wait for those.
    committing: BTreeSet<BlockId>,
    deferred: Batch,
    len: usize,
    is_flush_due: bool,
}

impl Batches {
    /// The copies that wait.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, index: MoveIndex, copy: NewCopy) {
        self.len += 1;
        let batch = self.filling.entry(copy.to).or_default();
        batch.push((index, copy));
        if batch.len() == BATCH {
            self.full.extend(self.filling.remove(&copy.to));
        }
    }

    /// The copies that are here now stop waiting for company.
    pub fn flush(&mut self) {
        self.is_flush_due = true;
    }

    /// The caller tells [`Batches::ended`] of each batch that it gets.
    pub fn pop(&mut self) -> Option<Batch> {
        // While the catalog is behind, batches go on filling.
        if self.full.is_empty() && std::mem::take(&mut self.is_flush_due) {
            self.pack();
        }
        while let Some(mut batch) = self.full.pop_front() {
            self.deferred.extend(batch.extract_if(.., |(_, copy)| self.committing.contains(&copy.block)));
            if !batch.is_empty() {
                self.committing.extend(batch.iter().map(|(_, copy)| copy.block));
                self.len -= batch.len();
                return Some(batch);
            }
        }
        None
    }

    /// The commit of a batch with these blocks is over.
    pub fn ended(&mut self, blocks: impl IntoIterator<Item = BlockId>) {
        blocks.into_iter().for_each(|block| _ = self.committing.remove(&block));
        let free: Vec<_> = self.deferred.extract_if(.., |(_, copy)| !self.committing.contains(&copy.block)).collect();
        self.len -= free.len();
        self.is_flush_due |= !free.is_empty();
        free.into_iter().for_each(|(index, copy)| self.push(index, copy));
    }

    fn pack(&mut self) {
        let mut receivers = 0;
        for copies in std::mem::take(&mut self.filling).into_values() {
            match self.full.back_mut() {
                Some(batch) if receivers < RECEIVERS_A_BATCH && batch.len() + copies.len() <= BATCH => {
                    batch.extend(copies);
                    receivers += 1;
                }
                _ => {
                    self.full.push_back(copies);
                    receivers = 1;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Id;
    use crate::rescale::execute::commit::{BATCH, NewCopy, RECEIVERS_A_BATCH};

    #[test]
    fn every_copy_is_in_one_batch_and_no_batch_names_many_receivers() {
        let mut batches = Batches::default();
        for index in 0..3000 {
            let to = Id(if index % 2 == 0 { 0 } else { index as u64 % 1000 });
            batches.push(index, NewCopy { block: Id(index as u64), len: 1, to, from: None, receipt: None });
        }
        let mut all: Vec<_> = std::iter::from_fn(|| batches.pop()).collect();
        assert_eq!(all.len(), 1500 / BATCH, "only full ones go before a flush");
        batches.flush();
        all.extend(std::iter::from_fn(|| batches.pop()));
        for batch in &all {
            let receivers: BTreeSet<_> = batch.iter().map(|(_, copy)| copy.to).collect();
            assert!(batch.len() <= BATCH && receivers.len() <= RECEIVERS_A_BATCH);
        }
        assert_eq!(all.concat().iter().map(|(index, _)| index).collect::<BTreeSet<_>>().len(), 3000);
        assert_eq!(batches.len(), 0);
    }

    #[test]
    fn a_copy_waits_while_another_of_its_block_is_being_committed() {
        let mut batches = Batches::default();
        let mut next_batch = |copies: &[(MoveIndex, u64)], ended: Option<u64>| {
            for &(index, block) in copies {
                batches.push(index, NewCopy { block: Id(block), len: 1, to: Id(1), from: None, receipt: None });
                batches.flush();
            }
            batches.ended(ended.map(Id));
            let indices: Vec<_> = batches.pop().into_iter().flatten().map(|(index, _)| index).collect();
            (indices, batches.len())
        };
        assert_eq!(next_batch(&[(0, 7)], None), (vec![0], 0));
        assert_eq!(next_batch(&[(1, 7), (2, 8)], None), (vec![2], 1));
        assert_eq!(next_batch(&[], Some(8)), (vec![], 1));
        assert_eq!(next_batch(&[], Some(7)), (vec![1], 0));
    }
}
