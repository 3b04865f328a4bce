//! Objects → blocks → volumes, and membership, as records in an ordered key-value store.
//!
//! Every change is one conditional batch, so a crash between any two leaves a whole catalog.
//! `docs/formats.md` lists the keys.

#[cfg(test)]
mod audit;
mod backup;
#[cfg(test)]
mod ballast;
mod block_contents;
mod block_map;
#[cfg(test)]
mod block_map_tests;
mod block_names;
mod block_totals;
mod blocks;
mod bucket_settings;
mod bucket_usage;
#[cfg(test)]
mod bucket_usage_tests;
mod buckets;
mod bulk;
mod claims;
mod clone_counting;
#[cfg(test)]
mod clone_tests;
mod clones;
#[cfg(test)]
mod engine_tests;
mod error;
mod expiry;
mod extent;
mod followed_blocks;
mod freed;
mod gears;
mod handle;
mod hold;
mod holdings;
mod holes;
mod key_samples;
#[cfg(test)]
mod key_samples_tests;
mod keys;
mod lifecycle;
mod limits;
mod loss;
mod marks;
mod members;
mod membership;
pub mod moving;
mod object_changes;
mod objects;
mod old_records;
#[cfg(test)]
mod postgres_tests;
mod prefix_deletion;
mod probe;
mod quota_record;
mod quotas;
mod record;
mod recovery;
mod ref_counts;
mod ref_ledger;
mod restore;
mod retention;
#[cfg(test)]
mod retention_tests;
mod roster;
mod rules;
#[cfg(test)]
mod scan_tests;
mod scrubs;
mod sent_backups;
mod staging;
mod tally;
mod tallying;
mod trash;
mod trash_record;
mod trash_release;
#[cfg(test)]
mod trash_tests;
mod uploads;
mod witness;

pub use backup::BackupReader;
pub use block_map::{BlockMap, Copies, MappedBlock, lacking};
pub use block_names::NameList;
pub use block_totals::BlockTotals;
pub use blocks::{Block, Epoch, Holder, Relocation};
pub use bucket_settings::BucketSetting;
pub use bucket_usage::BucketUsage;
pub use buckets::Bucket;
pub use bulk::{PackedObject, records_of_block};
pub use claims::Incoming;
pub use clones::Cloned;
pub use error::{Error, Result};
pub use expiry::Expired;
pub use extent::{
    Extent, FILE_PAGE, FRAME_HEADER, LONGEST_SMALL_BLOCK, PAYLOAD, extents_at, footprint, framed_len, least_file_len,
};
pub use followed_blocks::FollowedBlocks;
pub use handle::Catalog;
pub use hold::Hold;
pub use holdings::{FoundVolume, RestoreOutcome};
pub use holes::{Holes, MAX_HOLES};
pub use key_samples::ObjectCount;
pub use keys::BACKUP_NOTE;
pub use keys::MEMBERS;
pub use limits::MAX_EXTENTS;
pub use loss::Loss;
pub use members::Joining;
pub use membership::Membership;
pub use objects::{Description, Expect, NamedObject, Object};
pub use record::{NEWEST_FORMAT, Versioned};
pub use recovery::{Amendment, CatalogState, Change, Recoverer};
pub use restore::{Rebuild, RestoredRecord, Restorer};
pub use roster::{Roster, Settings, VolumeRecord, VolumeState};
pub use rules::{DAY, Expiry, Rule};
pub use sent_backups::SentBackups;
pub use staging::{Staged, WriteId};
pub use trash::{Backups, OldEnough};
pub use trash_release::DeadBytes;
pub use uploads::{Part, Upload};
pub use witness::{Mark, Witness};
