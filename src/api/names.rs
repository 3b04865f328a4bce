//! The ports, labels and annotations of a store's pods.

pub const S3_PORT: u16 = 9000;
pub const AGENT_PORT: u16 = 7000;
pub const HEALTH_PORT: u16 = 8080;
/// How long a released pod may go on with the requests that it has. An idle one goes at once.
pub const GRACE: std::time::Duration = std::time::Duration::from_secs(1800);
/// The same from when a grow needs its ordinal, which no other pod can have until it has gone.
pub const SHORT_GRACE: std::time::Duration = std::time::Duration::from_secs(10);
pub const STORAGE: &str = "storage";
pub const CATALOG: &str = "catalog";
/// Takes a pod that has passed the gate out of the disruption budget. Its value is when, in seconds since 1970.
pub const RELEASED: &str = "elasticstore.dev/released";
/// A digest of the template that a pod was made from. A StatefulSet's own lags behind each change of its spec.
pub const TEMPLATE: &str = "elasticstore.dev/template";
/// A digest of the certificates that etcd's pods start with.
pub const CREDENTIALS: &str = "elasticstore.dev/credentials";
