//! The catalog's limits.

/// How often a read-modify-write starts over before it reports contention.
pub const ATTEMPTS: usize = 64;
/// Enough for 10,000 parts that each end in a short extent, with 100 GiB in small blocks or 5 TiB in large ones. The
/// list still fits in one etcd transaction.
pub const MAX_EXTENTS: usize = 36_000;
