//! The ports, labels and annotations of a store's pods.

pub const S3_PORT: u16 = 9000;
pub const AGENT_PORT: u16 = 7000;
pub const HEALTH_PORT: u16 = 8080;
/// How long a pod that is told to stop may go on with its work, unless its template says otherwise. An idle one goes at once.
pub const GRACE: std::time::Duration = std::time::Duration::from_secs(1800);
/// The same from when a grow needs its ordinal, which no other pod can have until it has gone.
pub const SHORT_GRACE: std::time::Duration = std::time::Duration::from_secs(10);
pub const STORAGE: &str = "storage";
pub const CATALOG: &str = "catalog";
/// Lets a pod be evicted, because it has passed the gate or may restart. Its value is when, in seconds since 1970.
pub const RELEASED: &str = "elasticstore.dev/released";
/// A digest of the template that a pod was made from. A StatefulSet's own lags behind each change of its spec.
pub const TEMPLATE: &str = "elasticstore.dev/template";
/// A digest of the certificates that etcd's pods start with.
pub const CREDENTIALS: &str = "elasticstore.dev/credentials";
/// A digest of the parts of that template which decide where a pod can run.
pub const PLACEMENT: &str = "elasticstore.dev/placement";
/// Marks the pods of a store that has today's defaults, and not those of the first release.
pub const DEFAULTS: &str = "elasticstore.dev/defaults";
/// Says on a pod when its eviction was last asked for.
pub const EVICTION_ASKED: &str = "elasticstore.dev/eviction-asked";
/// Says on a node, with any value but `false`, that it is drained only to be rebooted.
pub const REBOOTING: &str = "elasticstore.dev/rebooting";
/// The variable that tells an agent its pod's termination grace period, in seconds.
pub const GRACE_VARIABLE: &str = "TERMINATION_GRACE_SECONDS";
/// The variable that tells an agent where the Secret with the teams' keys is mounted.
pub const TEAM_KEYS_VARIABLE: &str = "TEAM_KEYS";
/// The version of the teams' keys that a pod is to take up. A change to a pod makes its kubelet refresh its Secrets at once.
pub const TEAM_KEYS_VERSION: &str = "elasticstore.dev/team-keys";
/// The variable that tells an agent where the Secret with the login to PostgreSQL is mounted.
pub const POSTGRES_LOGIN_VARIABLE: &str = "POSTGRES_LOGIN";
/// The version of that Secret that a pod is to take up.
pub const POSTGRES_LOGIN_VERSION: &str = "elasticstore.dev/postgres-login";
/// Says on a store's generated Secret what the operator last put in its `AWS_ENDPOINT_URL_S3`.
pub const IP_ENDPOINT: &str = "elasticstore.dev/ip-endpoint";
/// The operator writes it on a store whose catalog has moved from etcd to PostgreSQL. Its value is the store's UID.
pub const MOVED_TO_POSTGRES: &str = "elasticstore.dev/moved-to-postgres";
