//! What a user asks for. Doc comments here are what `kubectl explain` shows.
//!
//! The CEL rules and [`Spec::wanted`] must accept the same specs.
#![expect(clippy::duplicated_attributes, reason = "it takes the columns of `kubectl get` for repeats of each other")]

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::autoscaling::AutoscalingSpec;
use super::backup_bucket::BackupBucket;
use super::catalog::CatalogSpec;
use super::layout::{self, LayoutSpec};
use super::maintenance::MaintenanceSpec;
use super::pod_settings::PodSettings;
use super::rescale::{BalanceSpec, RescaleSpec};
use super::status::Status;
use super::teams::{MAX_TEAM_RULES, TeamRule};
use super::validation::{MAX_PODS, Quantity, at_least, between, fixed, is_duration};
use crate::model::Medium;
use crate::plan::MAX_COPIES;

/// What an agent needs beside a memory volume.
pub const AGENT_MEMORY: u64 = 256 << 20;
pub const LEAST_VOLUME: &str = "16Mi";
pub const BLOCK_SIZES: [&str; 2] = ["4Mi", "1Gi"];
pub const MAX_DOMAIN: usize = 253;
pub const MEMORY_CANNOT_STOP: &str =
    "a Memory store cannot be stopped, since its data would go with its pods; ask for replicationFactor pods or more";

/// The store that is wanted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "elasticstore.dev", version = "v1alpha1", kind = "ElasticStore", namespaced)]
// Elasticsearch and External Secrets have the second name too.
#[kube(shortname = "estore", shortname = "es")]
// `crd.rs` says why it adds the schema itself.
#[kube(status = "Status", schema = "disabled")]
#[kube(scale(
    spec_replicas_path = ".spec.replicas",
    status_replicas_path = ".status.replicas",
    label_selector_path = ".status.selector"
))]
#[kube(printcolumn(name = "Wanted", type_ = "integer", json_path = ".spec.replicas"))]
#[kube(printcolumn(name = "Ready", type_ = "integer", json_path = ".status.readyReplicas"))]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"))]
#[kube(printcolumn(name = "Capacity", type_ = "string", json_path = ".status.capacity"))]
#[kube(printcolumn(name = "Fill", type_ = "string", json_path = ".status.fill"))]
#[kube(printcolumn(name = "Objects", type_ = "string", json_path = ".status.objects"))]
#[kube(printcolumn(name = "Progress", type_ = "string", json_path = ".status.progress"))]
#[kube(printcolumn(name = "Time-Left", type_ = "string", json_path = ".status.timeLeft"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = 1))]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.replicas) || self.replicas == 0 || self.replicas >= self.replicationFactor",
    "fieldPath": ".replicas",
    "message": "too few pods for replicationFactor; raise replicas",
    "messageExpression": "'%d pods cannot hold %d copies of each block on different pods; set spec.replicas to %d or more'.format([self.replicas, self.replicationFactor, self.replicationFactor])",
}, {
    "rule": "self.storage.medium == 'Disk' || !has(self.replicas) || self.replicas > 0",
    "fieldPath": ".replicas",
    "message": MEMORY_CANNOT_STOP,
}, {
    "rule": "!has(self.autoscaling) || self.autoscaling.minReplicas == 0 || self.autoscaling.minReplicas >= self.replicationFactor",
    "fieldPath": ".autoscaling.minReplicas",
    "message": "must be at least replicationFactor, or 0 to let the schedule stop the store",
}, {
    "rule": "self.storage.medium == 'Disk' || !has(self.autoscaling) || self.autoscaling.minReplicas > 0",
    "fieldPath": ".autoscaling.minReplicas",
    "message": MEMORY_CANNOT_STOP,
}, {
    "rule": "!has(self.autoscaling) || self.autoscaling.maxReplicas >= self.replicationFactor",
    "fieldPath": ".autoscaling.maxReplicas",
    "message": "must be at least replicationFactor",
}, {
    "rule": "self.?rescale.?reduceRedundancyTo.orValue(1) <= self.replicationFactor",
    "fieldPath": ".rescale.reduceRedundancyTo",
    "message": "must be at most replicationFactor",
}, {
    "rule": "!has(self.layout) || self.storage.medium == 'Disk'",
    "fieldPath": ".layout",
    "message": layout::NEEDS_DISK,
}, {
    "rule": "!has(self.layout) || !has(self.balance)",
    "fieldPath": ".balance",
    "message": layout::NO_BALANCE,
}, {
    "rule": "!has(self.layout) || self.replicationFactor >= 2",
    "fieldPath": ".replicationFactor",
    "message": "must be at least 2 with a layout: one copy stays online while others are parked",
}, {
    "rule": "!has(self.layout) || (has(self.layout.gears) ? self.layout.gears[0] : self.layout.?minSize.orValue(self.layout.fullSize)) >= self.replicationFactor",
    "fieldPath": ".layout",
    "message": "its sizes must be at least replicationFactor, since new blocks get all their copies online",
}, {
    "rule": "!self.?layout.?gears.hasValue() || self.layout.kind != 'sierra' || size(self.layout.gears) == self.replicationFactor",
    "fieldPath": ".layout.gears",
    "message": "must be as many as replicationFactor, since sierra has a gear for each copy",
}, {
    "rule": "self.storage.medium != 'Memory' || !self.?pod.?resources.?limits[?'memory'].hasValue() \
        || !isQuantity(string(self.storage.size)) || !isQuantity(string(self.pod.resources.limits['memory'])) \
        || !quantity(string(self.pod.resources.limits['memory'])).isLessThan(quantity(string(self.storage.size)).add(quantity('256Mi')))",
    "fieldPath": ".pod.resources.limits",
    "message": "a Memory volume counts against the memory limit, which must be at least storage.size and 256Mi; raise it or leave it out",
}]))]
pub struct Spec {
    /// The number of storage pods. Change it, or use `kubectl scale`, to rescale. 0 stops a Disk store and keeps its
    /// claims. If left out, the store keeps its size, and a new one gets the fewest pods that its spec allows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = MAX_PODS))]
    pub replicas: Option<u32>,
    /// How many copies each block has, each on a different pod. A change is carried out on the data that is there.
    #[serde(default = "three")]
    #[schemars(range(min = 1, max = MAX_COPIES))]
    pub replication_factor: u32,
    /// Each pod's volume. A larger size expands the claims if their class allows that. Any other change of size or
    /// class replaces the pods one at a time.
    pub storage: StorageSpec,
    /// Limits on how a rescale is done. They may be changed while one runs.
    #[serde(default)]
    pub rescale: RescaleSpec,
    /// Keeps each pod's fill near the mean. `balance: {}` takes the defaults.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub balance: Option<BalanceSpec>,
    /// Lays the data out so that a shrink parks pods with their volumes, and moves next to nothing. While pods are
    /// parked, a block may have only one copy online. It can be set, changed and removed while the store serves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub layout: Option<LayoutSpec>,
    /// Lets the operator set replicas, knowing how long each rescale takes. Do not use it beside a HorizontalPodAutoscaler.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub autoscaling: Option<AutoscalingSpec>,
    /// How the store heals.
    #[serde(default)]
    pub repair: RepairSpec,
    /// What happens when nodes are drained or stand empty.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub maintenance: Option<MaintenanceSpec>,
    /// While true, the operator changes nothing. Reads and writes go on, and BucketAccesses are still granted and revoked.
    #[serde(default)]
    pub paused: bool,
    /// Whether deleting a Disk store keeps its claims, and so its data.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// The S3 endpoint. A change rolls through the pods one at a time.
    #[serde(default)]
    pub s3: S3Spec,
    /// What the BucketAccesses of each namespace may ask for. A namespace with no entry gets nothing, except the store's
    /// own, which then may ask for anything. Taking a permission away revokes the keys.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_TEAM_RULES))]
    pub teams: Vec<TeamRule>,
    /// Mutual TLS between the agents, the operator and etcd. A new CA is taken up while the store serves.
    #[serde(default)]
    pub tls: TlsSpec,
    /// Where the catalog is: in an etcd of the store's own, in one of yours, or in PostgreSQL.
    #[serde(default)]
    pub catalog: CatalogSpec,
    /// Settings of the storage pods. A change rolls through them one at a time.
    #[serde(default)]
    pub pod: PodSettings,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.medium == 'Disk' || !has(self.storageClassName)",
    "message": "a Memory volume has no storage class; remove storageClassName, or set medium to Disk",
}]))]
pub struct StorageSpec {
    /// Disk for a persistent claim, or Memory for a volume that lasts as long as its pod. It cannot be changed.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-validations" = fixed()))]
    pub medium: Medium,
    /// The size of each pod's volume. About 95% of it can hold data.
    #[schemars(extend("x-kubernetes-validations" = at_least(LEAST_VOLUME)))]
    pub size: Quantity,
    /// The class of the claims; the cluster's default if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
    /// Annotations for new claims, for a storage driver that needs some.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim_annotations: Option<BTreeMap<String, String>>,
    /// The size at which new blocks are sealed. If left out, it is about a thousandth of what a pod holds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = between(BLOCK_SIZES)))]
    pub block_size: Option<Quantity>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct RepairSpec {
    /// How long a pod may be silent before its copies are made anew and it is replaced. It holds for etcd's members too.
    #[schemars(length(max = 24), extend("x-kubernetes-validations" = is_duration()))]
    pub grace_period: String,
    /// How often each copy is read and checked, at up to 64 MiB/s a pod.
    #[schemars(length(max = 24), extend("x-kubernetes-validations" = is_duration()))]
    pub scrub_interval: String,
    /// How often the catalog is backed up to three of the volumes. A restore loses what was written since.
    #[schemars(length(max = 24), extend("x-kubernetes-validations" = is_duration()))]
    pub backup_interval: String,
    /// An S3 bucket that each backup is sent to as well. It keeps the last two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup_to: Option<BackupBucket>,
}

impl Default for RepairSpec {
    fn default() -> Self {
        Self {
            grace_period: "10m".into(),
            scrub_interval: "168h".into(),
            backup_interval: "5m".into(),
            backup_to: None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    #[default]
    Retain,
    Delete,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct S3Spec {
    /// A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. If left out, keys are generated in the Secret NAME-s3.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub credentials_secret: Option<String>,
    /// A Secret with a tls.crt and tls.key. With it the endpoint serves only HTTPS, and follows changes of the Secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub tls_secret: Option<String>,
    /// With tlsSecret, serves plain HTTP on the same port too, so that clients can change over one by one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allow_http: Option<bool>,
    /// A DNS name, such as s3.example.com. A request to BUCKET.DOMAIN is then for that bucket. You provide the DNS records.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_DOMAIN), pattern(r"^([a-z0-9][-a-z0-9]*\.)*[a-z][-a-z0-9]*$"))]
    pub domain: Option<String>,
    /// With false, refuses requests, URLs and forms that are signed with SigV2. By default they are taken, since boto3 presigns that way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signature_v2: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TlsSpec {
    /// A Secret with the tls.crt and tls.key of a CA for this store alone. If left out, one is generated in the Secret NAME-ca.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_secret: Option<String>,
}

fn three() -> u32 {
    3
}
