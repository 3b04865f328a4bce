//! The `ElasticStore` and `BucketAccess` resources: their specs, their statuses, their validation, and the names that go
//! with them.

mod autoscaling;
mod backup_bucket;
mod balance;
mod bucket_access;
mod catalog;
mod conditions;
mod crd;
mod desired;
mod events;
mod layout;
mod maintenance;
mod names;
mod pod_settings;
mod report;
mod rescale;
mod roll;
mod spec;
mod status;
mod teams;
mod validation;

#[cfg(test)]
pub use autoscaling::AutoscalingSpec;
pub use backup_bucket::BackupBucket;
pub use balance::{BalanceGoal, BalanceRequest, Balanced};
pub use bucket_access::{AccessRight, AccessStatus, BucketAccess};
pub use catalog::{MOST_ETCD_QUOTA, PostgresCatalog};
#[cfg(test)]
pub use conditions::WRITES_REFUSED;
pub use conditions::{
    AVAILABLE, BACKUP_NOT_SENT, CATALOG_DEGRADED, CATALOG_FILLING, CATALOG_MOVED, CATALOG_MOVING, CATALOG_NOT_DURABLE,
    CATALOG_NOT_GROWN, CONFLICT, DEGRADED, DISK_FAILING, KEYS_SKIPPED, LIMITED, NODES_AT_RISK, READY, RECONCILING,
    STALLED,
};
pub use crd::{access_definition, definition};
pub use desired::DesiredState;
pub use events::{Event, EventReason};
pub use maintenance::OnDrain;
pub use names::{
    AGENT_PORT, CATALOG, CREDENTIALS, DEFAULTS, EVICTION_ASKED, GRACE, GRACE_VARIABLE, HEALTH_PORT, IP_ENDPOINT,
    MOVED_TO_POSTGRES, PLACEMENT, POSTGRES_LOGIN_VARIABLE, POSTGRES_LOGIN_VERSION, REBOOTING, RELEASED, S3_PORT,
    SHORT_GRACE, STORAGE, TEAM_KEYS_VARIABLE, TEAM_KEYS_VERSION, TEMPLATE,
};
pub use report::{Alternative, Deadline, DelayCause, EarlyRelease, RescaleReport, Resource};
pub use rescale::Placement;
pub use roll::RollReport;
pub use spec::{AGENT_MEMORY, DeletionPolicy, ElasticStore, Spec};
pub use status::{BucketStatus, CatalogMember, GearStatus, Phase, Status};
pub use validation::Quantity;
