//! The locks that a commit takes. All releases that share a catalog must agree on them.
//!
//! A key has a lock of its own, which is shared among those who test it. A prefix is locked as a *folder*: a key's start
//! up to its second or third slash. Whoever locks a key or a folder also shares the locks of the folders around it.

use std::collections::BTreeMap;

use crate::store::kv::contract::{Batch, Condition, Operation};

/// The server has room for some 64 locks for each of its connections, most of which hold none.
const MAX_LOCKS: usize = 512;

/// For each lock, whether it is exclusive. They are taken in this order, so there is no deadlock.
#[derive(Default)]
pub(super) struct Locks(BTreeMap<i32, bool>);

/// The outer one first.
fn folders(key: &str) -> impl Iterator<Item = &str> {
    key.match_indices('/').skip(1).take(2).map(|(slash, _)| &key[..=slash])
}

impl Locks {
    /// `None` if the whole catalog is to be locked instead.
    pub fn of(batches: &[Batch]) -> Option<Self> {
        let mut locks = Self::default();
        for condition in batches.iter().flat_map(|batch| &batch.conditions) {
            match condition {
                Condition::Unchanged(key, _) | Condition::Exists(key) => locks.add(key, false),
                Condition::Empty(prefix) => locks.add(folders(prefix).last()?, true),
            }
        }
        for operation in batches.iter().flat_map(|batch| &batch.operations) {
            match operation {
                Operation::Put { key, .. } | Operation::Delete(key) => locks.add(key, true),
                Operation::DeletePrefix(prefix) => locks.add(folders(prefix).last()?, true),
            }
        }
        (locks.0.len() <= MAX_LOCKS).then_some(locks)
    }

    /// Two names with one checksum share a lock, which only makes a commit wait.
    fn add(&mut self, name: &str, is_exclusive: bool) {
        for (name, is_exclusive) in folders(name).map(|folder| (folder, false)).chain([(name, is_exclusive)]) {
            let id = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, name.as_bytes()) as i32;
            *self.0.entry(id).or_default() |= is_exclusive;
        }
    }

    pub fn into_arrays(self) -> (Vec<i32>, Vec<bool>) {
        self.0.into_iter().unzip()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each with the name that it is about, whether that is a prefix, and whether it writes.
    fn all_kinds(name: &str) -> [(Batch, &str, bool, bool); 4] {
        let testing = |condition| Batch { conditions: vec![condition], operations: vec![] };
        let applying = |operation| Batch { conditions: vec![], operations: vec![operation] };
        [
            (testing(Condition::Exists(name.into())), name, false, false),
            (testing(Condition::Empty(name.into())), name, true, false),
            (applying(Operation::Delete(name.into())), name, false, true),
            (applying(Operation::DeletePrefix(name.into())), name, true, true),
        ]
    }

    fn exclude_each_other(batches: [&Batch; 2]) -> bool {
        let [Some(ours), Some(theirs)] = batches.map(|batch| Locks::of(std::slice::from_ref(batch))) else {
            return true;
        };
        ours.0.iter().any(|(id, ours)| theirs.0.get(id).is_some_and(|theirs| ours | theirs))
    }

    #[test]
    fn batches_exclude_each_other_if_one_writes_what_the_other_touches() {
        let key = "ab/cd/ef/gh/ij";
        let batches = Vec::from_iter((0..=key.len()).flat_map(|end| all_kinds(&key[..end])));
        for (ours, our_name, is_prefix, we_write) in &batches {
            for (theirs, their_name, _, they_write) in &batches {
                let overlap = our_name == their_name || (*is_prefix && their_name.starts_with(our_name));
                if overlap && (we_write | they_write) {
                    assert!(exclude_each_other([ours, theirs]), "{ours:?} {theirs:?}");
                }
            }
        }
    }

    #[test]
    fn two_writes_to_one_bucket_do_not() {
        let write = |name: &str| {
            let mut batch = Batch::default();
            batch.require(Condition::Exists("bucket/b".into())).if_absent(format!("object/b/folder/{name}"));
            batch
                .apply(Operation::DeletePrefix(format!("staged/session/{name}/")))
                .delete(format!("object/b/folder/{name}"));
            batch
        };
        assert!(!exclude_each_other([&write("1"), &write("2")]));
    }
}
