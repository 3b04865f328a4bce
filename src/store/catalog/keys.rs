//! Every key of the catalog. They are part of the stored format; `docs/formats.md` says what each holds.

use crate::host::{BlockId, Id, VolumeId};

pub const LEADER_KEY: &str = "leader";

/// Holds the settings while a recovery is under way. Without them in their place, agents and operator wait.
pub(super) const SUSPENDED: &str = "suspended";

/// Only in etcd, and only for a move to PostgreSQL. These keys are neither copied nor backed up.
pub(super) const MOVE: &str = "move/";
/// The mover writes it to learn that its watch has caught up.
pub(super) const MOVE_BARRIER: &str = "move/barrier";
/// Either of the next two stops all commits.
pub(super) const MOVE_STOPS: &str = "move/stop/";
pub(super) const MOVE_PAUSE: &str = "move/stop/pause";
pub(super) const MOVE_FENCE: &str = "move/stop/fence";

pub const MEMBERS: &str = "member/";
pub(super) const SETTINGS: &str = "member/settings";
pub const VOLUMES: &str = "member/volume/";
pub const LIVE: &str = "member/live/";
pub const AHEAD: &str = "member/ahead/";
pub(super) const FAILING: &str = "member/failing/";
pub(super) const STOPPING: &str = "member/stopping/";
pub(super) const HOLD: &str = "member/hold";
pub const SHORT: &str = "member/short";
pub(super) const OFFLOAD: &str = "member/offload";
pub(super) const UNSOUND: &str = "member/unsound/";

pub(super) fn volume_key(id: VolumeId) -> String {
    format!("{VOLUMES}{id}")
}

pub(super) fn ordinal_key(ordinal: u32) -> String {
    format!("ordinal/{ordinal}")
}

pub const BLOCKS: &str = "block/";
/// A leader writes it to learn that its watch on the blocks has caught up, so one prefix must cover both.
pub(super) const BARRIER: &str = "block-barrier";
pub(super) const BLOCKS_AND_BARRIER: &str = "block";

pub(super) fn block_key(id: BlockId) -> String {
    format!("{BLOCKS}{id}")
}

pub(super) fn names_root(block: BlockId) -> String {
    format!("names/{block}/")
}

pub(super) fn names_key(block: BlockId, number: u32) -> String {
    format!("{}{number}", names_root(block))
}

pub(super) fn epoch_key(id: VolumeId) -> String {
    format!("epoch/{id}")
}

pub(super) fn mark_key(id: VolumeId) -> String {
    format!("mark/{id}")
}

pub(super) fn freed_key(id: VolumeId) -> String {
    format!("freed/{id}")
}

pub(super) const BUCKETS: &str = "bucket/";
pub const OBJECTS: &str = "object/";
pub(super) const SAMPLES: &str = "sample/";

pub(super) fn bucket_key(bucket: &str) -> String {
    format!("{BUCKETS}{bucket}")
}

pub(super) fn bucket_settings_root(bucket: &str) -> String {
    format!("bucket-setting/{bucket}/")
}

pub(super) fn object_key(bucket: &str, key: &str) -> String {
    format!("{OBJECTS}{bucket}/{key}")
}

pub(super) const USAGE: &str = "usage/";
pub(super) const QUOTAS: &str = "quota/";

pub(super) fn usage_root(bucket: &str) -> String {
    format!("{USAGE}{bucket}/")
}

pub(super) fn quota_key(bucket: &str) -> String {
    format!("{QUOTAS}{bucket}")
}

pub(super) fn extents_key(id: Id) -> String {
    format!("extents/{id}")
}

pub(super) const CLONES: &str = "clone/";
/// In a store that has ever had a clone. It sorts before all other trash, since a collector frees as it reads.
pub(super) const CLONES_GUARD: &str = "trash/!clones";

pub(super) fn clone_key(id: Id) -> String {
    format!("{CLONES}{id}")
}

pub(super) fn refs_key(block: BlockId) -> String {
    format!("refs/{block}")
}

pub const STAGED: &str = "staged/";

pub const UPLOADS: &str = "upload/";
/// Uploads that have ended, with the numbers of the parts that became the object.
pub const ENDED: &str = "ended/";

pub(super) fn uploads_root(bucket: &str) -> String {
    format!("{UPLOADS}{bucket}/")
}

/// Sorts by object key first.
pub fn upload_key(bucket: &str, key: &str, id: Id) -> String {
    format!("{}{key}\0{id}", uploads_root(bucket))
}

pub const PARTS: &str = "part/";

pub fn parts_root(upload: Id) -> String {
    format!("{PARTS}{upload}/")
}

pub fn part_key(upload: Id, number: u16) -> String {
    format!("{}{number:05}", parts_root(upload))
}

pub const TRASH: &str = "trash/";
/// Repacked content that is kept for the restore window, in groups by the time at which it left the trash.
pub(super) const RETAINED: &str = "retained/";
/// The bytes of those groups: in each block of small objects, and in all.
pub(super) const RETAINED_IN: &str = "retained-in/";
pub(super) const RETAINED_TOTAL: &str = "retained-total";

/// The time is in milliseconds since 1970, and has a fixed width so that the keys sort by it.
pub(super) fn retained_key(time: i64, group: Id) -> String {
    format!("{RETAINED}{:019}/{group}", time.max(0))
}

pub(super) fn retained_in_key(block: BlockId) -> String {
    format!("{RETAINED_IN}{block}")
}

pub const READING: &str = "reading/";
pub const COLLECTOR: &str = "collector";
pub(super) const COLLECTOR_COUNTS: &str = "collector/counts";

pub(super) fn note_key(name: &str) -> String {
    format!("note/{name}")
}

/// When a bucket's lifecycle rules must next be applied, and how far that has come.
pub(super) fn expiry_key(bucket: &str) -> String {
    note_key(&format!("expiry/{bucket}"))
}

/// Among the leader's notes, which a restore leaves out.
pub const PROBE: &str = "note/probe/";
/// Also among the notes, by volume: how far its scrub has come, and when the last one ended.
pub(super) const SCRUB_PLACE: &str = "note/scrub-place/";
pub(super) const SCRUBBED: &str = "note/scrubbed/";
/// The catalog's note of when the last one was taken.
pub const BACKUP_NOTE: &str = "backup";
/// The note of a revision that a finished backup is known to include.
pub(super) const BACKED_UP_NOTE: &str = "backed-up";
/// It is written when a backup has chosen its moment. No backup has an object that is newer than this note.
pub(super) const BACKUP_BEGUN_NOTE: &str = "backup-begun";
/// It is written once every object that should have a sample has one.
pub(super) const SAMPLED_NOTE: &str = "sampled";
/// Until then, the last key that has been looked at.
pub(super) const SAMPLING_NOTE: &str = "sampling";
/// It is written once every block with small objects is known to have their names.
pub(super) const NAMED_NOTE: &str = "blocks-named";
/// False while the buckets' objects are being counted, and true once the sums in `usage/` are right.
pub(super) const COUNTED_NOTE: &str = "buckets-counted";
