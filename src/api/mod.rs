//! The `ElasticStore` resource: its spec, its status, their validation, and the names that go with it.

mod autoscaling;
mod backup_bucket;
mod balance;
mod conditions;
mod crd;
mod desired;
mod events;
mod layout;
mod names;
mod report;
mod rescale;
mod spec;
mod status;
mod validation;

#[cfg(test)]
pub use autoscaling::AutoscalingSpec;
pub use backup_bucket::BackupBucket;
pub use balance::{BalanceGoal, BalanceRequest, Balanced};
#[cfg(test)]
pub use conditions::WRITES_REFUSED;
pub use conditions::{AVAILABLE, BACKUP_NOT_SENT, CONFLICT, DEGRADED, DISK_FAILING, LIMITED, READY, STALLED};
pub use crd::definition;
pub use desired::DesiredState;
pub use events::{Event, EventReason};
pub use names::{
    AGENT_PORT, CATALOG, CREDENTIALS, GRACE, HEALTH_PORT, RELEASED, S3_PORT, SHORT_GRACE, STORAGE, TEMPLATE,
};
pub use report::{Alternative, Deadline, DelayCause, EarlyRelease, RescaleReport, Resource};
pub use rescale::Placement;
pub use spec::{AGENT_MEMORY, DeletionPolicy, ElasticStore, Spec};
pub use status::{GearStatus, Phase, Status};
pub use validation::Quantity;
