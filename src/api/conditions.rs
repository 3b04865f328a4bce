//! The conditions of a store's status. Their doc comments are the manual's reference.

/// The store takes reads and writes.
pub const AVAILABLE: &str = "Available";
/// The store has the wanted size and all its copies, takes writes, and is at rest. A balance does not count as work.
pub const READY: &str = "Ready";
/// The operator is working towards the wanted store.
pub const RECONCILING: &str = "Reconciling";
/// A person is needed. The message says what to do.
pub const STALLED: &str = "Stalled";
/// Some blocks lack copies, after an early release or the loss of a volume. It appears only while it holds.
pub const DEGRADED: &str = "Degraded";
/// A pod cannot write to its volume, or is far slower at it than the others. The operator drains and replaces it. It
/// appears only while it holds.
pub const DISK_FAILING: &str = "DiskFailing";
/// Clients' writes are being refused, and the message says why. The reason is `NoRoom`, `TooFewPods`, `CatalogFull`,
/// `CatalogUnavailable` or `WritesFail`. It appears only while it holds.
pub const WRITES_REFUSED: &str = "WritesRefused";
/// The catalog's last backup did not reach the bucket of `spec.repair.backupTo`, and the message says why. The store
/// stays `Ready`. It appears only while it holds.
pub const BACKUP_NOT_SENT: &str = "BackupNotSent";
/// A member of the store's etcd has been down for half a minute, and the message says why. It appears only while it holds.
pub const CATALOG_DEGRADED: &str = "CatalogDegraded";
/// The catalog in etcd has passed 80% of the size at which it refuses new objects. The message names the remedies. The
/// store stays `Ready`. It appears only while it holds.
pub const CATALOG_FILLING: &str = "CatalogFilling";
/// A claim of the store's etcd has less than `spec.catalog.size`, so its quota has not risen. The reason is `Expanding`
/// or `CannotExpand`. The store stays `Ready`. It appears only while it holds.
pub const CATALOG_NOT_GROWN: &str = "CatalogNotGrown";
/// The catalog is on its way from etcd to PostgreSQL. The message has the progress, or what the switch waits for. The
/// store stays `Ready`. It appears only while it holds.
pub const CATALOG_MOVING: &str = "CatalogMoving";
/// The catalog has moved to PostgreSQL, and something is left to do: the old etcd is still there (`EtcdKept`), or the spec
/// has lost `catalog.postgres` (`NotInSpec`). The store stays `Ready`. It appears only while it holds.
pub const CATALOG_MOVED: &str = "CatalogMoved";
/// PostgreSQL is set up so that a crash or a failover can lose acknowledged writes. The message names the setting. The
/// store stays `Ready`. It appears only while it holds.
pub const CATALOG_NOT_DURABLE: &str = "CatalogNotDurable";
/// Some S3 keys in the store's Secret are malformed, and are left out. The others work, and the store stays `Ready`. It
/// appears only while it holds.
pub const KEYS_SKIPPED: &str = "KeysSkipped";
/// The store is stopped, and a node that holds one of its claims is cordoned, down or gone. It appears only while it holds.
pub const NODES_AT_RISK: &str = "NodesAtRisk";
/// An autoscaler asks for fewer pods than the data needs, or `spec.replicas` is outside the sizes of `spec.layout`.
/// It appears only while it holds.
pub const LIMITED: &str = "ScalingLimited";
/// A HorizontalPodAutoscaler targets a store that has `spec.autoscaling`. It appears only while it holds.
pub const CONFLICT: &str = "AutoscalerConflict";
