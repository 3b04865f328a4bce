//! What a user asks for. Doc comments here are what `kubectl explain` shows.
//!
//! The CEL rules and [`Spec::wanted`] must accept the same specs.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::api::core::v1::{
    Affinity, LocalObjectReference, ResourceRequirements, Toleration, TopologySpreadConstraint,
};
use schemars::{JsonSchema, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::autoscale::{Autoscaling, Policy};
use super::geared::{self, Geared};
use super::moves::{Balance, Rescale};
use crate::catalog::Roster;
use crate::model::{Medium, Size};
use crate::plan::{Band, Layout, MAX_COPIES, Terms};
use crate::rescale::{Goal, Order};

pub const MAX_PODS: u32 = 1000;
/// What an agent needs beside a memory volume.
pub const AGENT_MEMORY: u64 = 256 << 20;
const LEAST_VOLUME: &str = "16Mi";
pub const LEAST_BANDWIDTH: &str = "64Ki";
const LEAST_CATALOG: &str = "1Gi";
const MAX_DOMAIN: usize = 253;
/// Selectors depend on these.
const OUR_LABELS: [&str; 4] =
    ["app.kubernetes.io/name", "app.kubernetes.io/instance", "app.kubernetes.io/component", super::workloads::RELEASED];

/// The store that is wanted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.replicas >= self.replicationFactor",
    "fieldPath": ".replicas",
    "message": "too few pods for replicationFactor; raise replicas",
    "messageExpression": "'%d pods cannot hold %d copies of each block on different pods; set spec.replicas to %d or more'.format([self.replicas, self.replicationFactor, self.replicationFactor])",
}, {
    "rule": "!has(self.autoscaling) || self.autoscaling.minReplicas >= self.replicationFactor",
    "fieldPath": ".autoscaling.minReplicas",
    "message": "must be at least replicationFactor",
}, {
    "rule": "self.?rescale.?reduceRedundancyTo.orValue(1) <= self.replicationFactor",
    "fieldPath": ".rescale.reduceRedundancyTo",
    "message": "must be at most replicationFactor",
}, {
    "rule": "!has(self.layout) || self.storage.medium == 'Disk'",
    "fieldPath": ".layout",
    "message": geared::NEEDS_DISK,
}, {
    "rule": "!has(self.layout) || !has(self.balance)",
    "fieldPath": ".balance",
    "message": geared::NO_BALANCE,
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
    /// The number of storage pods. Change it, or use `kubectl scale`, to rescale.
    #[schemars(range(max = MAX_PODS))]
    pub replicas: u32,
    /// How many copies each block has, each on a different pod. A change is carried out on the data that is there.
    #[serde(default = "three")]
    #[schemars(range(min = 1, max = MAX_COPIES))]
    pub replication_factor: u32,
    /// Each pod's volume. A new size or class replaces the pods one at a time.
    pub storage: Storage,
    /// Limits on how a rescale is done. They may be changed while one runs.
    #[serde(default)]
    pub rescale: Rescale,
    /// Keeps each pod's fill near the mean. `balance: {}` takes the defaults.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub balance: Option<Balance>,
    /// Lays the data out so that a shrink parks pods with their volumes, and moves next to nothing. While pods are
    /// parked, a block may have only one copy online. It can be set, changed and removed while the store serves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub layout: Option<Geared>,
    /// Lets the operator set replicas, knowing how long each rescale takes. Do not use it beside a HorizontalPodAutoscaler.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub autoscaling: Option<Autoscaling>,
    /// How the store heals.
    #[serde(default)]
    pub repair: Repair,
    /// While true, the operator changes nothing. Reads and writes go on.
    #[serde(default)]
    pub paused: bool,
    /// Whether deleting a Disk store keeps its claims, and so its data.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// The S3 endpoint. It cannot be changed.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-validations" = fixed()))]
    pub s3: S3,
    /// Mutual TLS between the agents, the operator and etcd. It cannot be changed.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-validations" = fixed()))]
    pub tls: Tls,
    /// The etcd that holds the catalog. It cannot be changed.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-validations" = fixed()))]
    pub catalog: Catalog,
    /// Settings of the storage pods. A change rolls through them one at a time.
    #[serde(default)]
    pub pod: Pod,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.medium == 'Disk' || !has(self.storageClassName)",
    "message": "a Memory volume has no storage class; remove storageClassName, or set medium to Disk",
}]))]
pub struct Storage {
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
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Repair {
    /// How long a pod may be silent before its copies are made anew and it is replaced. It holds for etcd's members too.
    #[schemars(length(max = 24), extend("x-kubernetes-validations" = is_duration()))]
    pub grace_period: String,
    /// How often each copy is read and checked, at up to 64 MiB/s a pod.
    #[schemars(length(max = 24), extend("x-kubernetes-validations" = is_duration()))]
    pub scrub_interval: String,
    /// How often the catalog is backed up to three of the volumes. A restore loses what was written since.
    #[schemars(length(max = 24), extend("x-kubernetes-validations" = is_duration()))]
    pub backup_interval: String,
}

impl Default for Repair {
    fn default() -> Self {
        Self { grace_period: "10m".into(), scrub_interval: "168h".into(), backup_interval: "5m".into() }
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
pub struct S3 {
    /// A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. If left out, keys are generated in the Secret NAME-s3.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub credentials_secret: Option<String>,
    /// A Secret with a tls.crt and tls.key. With it the endpoint serves only HTTPS, and follows changes of the Secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub tls_secret: Option<String>,
    /// A DNS name, such as s3.example.com. A request to BUCKET.DOMAIN is then for that bucket. You provide the DNS records.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_DOMAIN), pattern(r"^([a-z0-9][-a-z0-9]*\.)*[a-z][-a-z0-9]*$"))]
    pub domain: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret with the tls.crt and tls.key of a CA for this store alone. If left out, one is generated in the Secret NAME-ca.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_secret: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Catalog {
    /// The size of each of the three etcd members' claims. It sets how many objects the store can hold.
    #[schemars(extend("x-kubernetes-validations" = at_least(LEAST_CATALOG)))]
    pub size: Quantity,
    /// The class of those claims; the cluster's default if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
    /// An etcd that you run, to use instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub external: Option<ExternalCatalog>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ExternalCatalog {
    /// The members' client URLs, each starting with https://.
    #[schemars(length(min = 1, max = 9), inner(pattern("^https://[^,$ ]+$")))]
    pub endpoints: Vec<String>,
    /// A Secret with the ca.crt, tls.crt and tls.key of a client of that etcd.
    pub secret: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Pod {
    /// The agent's image; that of the operator if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// The agent's resources. With a Memory volume, memory defaults to the volume's size and 256Mi.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// Labels that a node must have to run a storage pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<BTreeMap<String, String>>,
    /// Taints that storage pods tolerate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tolerations: Option<Vec<Toleration>>,
    /// Where storage pods may run. Unless it has a podAntiAffinity, they also prefer distinct nodes and zones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Affinity>,
    /// How storage pods are spread. A constraint without a labelSelector is about this store's storage pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    /// More labels for the storage pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = none_of_ours()))]
    pub labels: Option<BTreeMap<String, String>>,
    /// Annotations for the storage pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub annotations: Option<BTreeMap<String, String>>,
    /// The priority of the storage pods, and of the catalog's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
    /// Secrets for pulling the images of the storage pods and of the catalog.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_pull_secrets: Option<Vec<LocalObjectReference>>,
}

/// A Kubernetes quantity, kept as it was written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a quantity, such as 100Gi")]
pub enum Quantity {
    Number(i64),
    Text(String),
}

impl JsonSchema for Quantity {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "StoreQuantity".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        json_schema!({"x-kubernetes-int-or-string": true, "maxLength": 24})
    }
}

impl Default for Catalog {
    fn default() -> Self {
        Self { size: Quantity::Text("8Gi".into()), storage_class_name: None, external: None }
    }
}

fn three() -> u32 {
    3
}

fn fixed() -> Value {
    json!([{"rule": "self == oldSelf", "message": "cannot be changed; create another store and copy the data to it"}])
}

fn none_of_ours() -> Value {
    let rule = OUR_LABELS.map(|label| format!("!('{label}' in self)")).join(" && ");
    json!([{"rule": rule, "message": format!("the operator sets {}; use other labels", OUR_LABELS.join(", "))}])
}

pub fn is_duration() -> Value {
    json!([{
        "rule": "self.matches('^([0-9]+(ms|s|m|h))+$') && duration(self) > duration('0s')",
        "message": "must be a duration above zero in whole h, m, s or ms, such as 5m or 1h30m",
    }])
}

pub fn at_least(least: &str) -> Value {
    let form = "string(self).matches('^[+]?[0-9.]+([KMGTPE]i|[kMGTPE]|[eE][0-9]+)?$') && isQuantity(string(self))";
    let range = format!(
        "!quantity(string(self)).isLessThan(quantity('{least}')) && quantity(string(self)).isLessThan(quantity('1Ei'))"
    );
    json!([{"rule": format!("{form} && {range}"), "message": format!("must be a quantity of at least {least}, such as 500Mi or 100Gi")}])
}

/// A spec that has been checked, in the units that the code works in.
#[derive(Clone, Debug, PartialEq)]
pub struct Wanted {
    pub pods: u32,
    pub copies: u32,
    pub medium: Medium,
    pub volume_size: Size,
    pub catalog_size: Size,
    pub terms: Terms,
    pub balance: Option<Band>,
    pub layout: Option<Layout>,
    pub grace: Duration,
    pub scrub_interval: Duration,
    pub backup_interval: Duration,
    pub paused: bool,
    pub autoscaling: Option<Policy>,
}

impl Wanted {
    /// The part of an order that the spec decides.
    pub fn order(&self, goal: Goal, roster: &Roster) -> Order {
        let copies = roster.settings.as_ref().map_or(self.copies, |settings| settings.copies);
        // Only a shrink releases pods early.
        let keep = self.terms.keep.filter(|&keep| u32::from(keep) < copies && goal.vacate.is_none());
        let (terms, layout) = (Terms { keep, ..self.terms }, self.layout.clone());
        Order { goal, copies, medium: self.medium, terms, layout, ..Order::default() }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("spec.{field}: {problem}")]
pub struct Invalid {
    pub(super) field: &'static str,
    pub(super) problem: String,
}

pub fn require(holds: bool, field: &'static str, problem: impl Into<String>) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid { field, problem: problem.into() }) }
}

impl Quantity {
    pub fn at_least(&self, least: &str, field: &'static str) -> Result<Size, Invalid> {
        let text = match self {
            Self::Number(number) => number.to_string(),
            Self::Text(text) => text.clone(),
        };
        let size: Size = text.parse().map_err(|problem| Invalid { field, problem })?;
        require(
            least.parse().is_ok_and(|least| size >= least),
            field,
            format!("{text:?} is only {size}; the least is {least}"),
        )?;
        require(size.0 < 1 << 60, field, format!("{text:?} is too large; it must be below 1Ei"))?;
        Ok(size)
    }
}

impl Spec {
    pub fn wanted(&self) -> Result<Wanted, Invalid> {
        let (pods, copies, storage) = (self.replicas, self.replication_factor, &self.storage);
        require(
            (1..=MAX_COPIES as u32).contains(&copies),
            "replicationFactor",
            format!("must be from 1 to {MAX_COPIES}, not {copies}"),
        )?;
        require(pods <= MAX_PODS, "replicas", format!("must be at most {MAX_PODS}, not {pods}"))?;
        require(
            pods >= copies,
            "replicas",
            crate::plan::DoesNotFit::TooFewPods { pods: pods as usize, copies: copies as usize }.to_string(),
        )?;
        let volume_size = storage.size.at_least(LEAST_VOLUME, "storage.size")?;
        if storage.medium == Medium::Memory {
            require(
                storage.storage_class_name.is_none(),
                "storage.storageClassName",
                "a Memory volume has none; remove it, or set medium to Disk",
            )?;
            let limit = self
                .pod
                .resources
                .as_ref()
                .and_then(|resources| resources.limits.as_ref()?.get("memory")?.0.parse::<Size>().ok());
            let needed = Size(volume_size.0 + AGENT_MEMORY);
            let problem =
                format!("the volume counts against it, so it must be at least {needed}; raise it or leave it out");
            require(limit.is_none_or(|limit| limit >= needed), "pod.resources.limits.memory", problem)?;
        }
        if let Some(ExternalCatalog { endpoints, .. }) = &self.catalog.external {
            let is_url = |url: &String| {
                url.strip_prefix("https://").is_some_and(|rest| !rest.is_empty() && !rest.contains([',', '$', ' ']))
            };
            let holds = (1..=9).contains(&endpoints.len()) && endpoints.iter().all(is_url);
            require(holds, "catalog.external.endpoints", "must be one to nine URLs that start with https://")?;
        }
        require(
            self.pod.image.as_ref().is_none_or(|image| !image.is_empty()),
            "pod.image",
            "is empty; name an image or leave it out",
        )?;
        let ours =
            OUR_LABELS.iter().find(|label| self.pod.labels.as_ref().is_some_and(|own| own.contains_key(**label)));
        require(ours.is_none(), "pod.labels", format!("the operator sets {}; use another label", ours.unwrap_or(&"")))?;
        let is_named = self.s3.tls_secret.as_ref().is_none_or(|name| !name.is_empty());
        require(is_named, "s3.tlsSecret", "is empty; name a Secret or leave it out")?;
        let problem = "must be a DNS name in lower case, with no scheme or port, such as s3.example.com";
        require(self.s3.domain.as_deref().is_none_or(is_domain), "s3.domain", problem)?;
        Ok(Wanted {
            pods,
            copies,
            medium: storage.medium,
            volume_size,
            catalog_size: self.catalog.size.at_least(LEAST_CATALOG, "catalog.size")?,
            terms: self.rescale.terms(copies)?,
            balance: self.balance.as_ref().map(Balance::band).transpose()?,
            layout: self.layout.as_ref().map(|geared| geared.layout(self)).transpose()?,
            grace: duration(&self.repair.grace_period, "repair.gracePeriod")?,
            scrub_interval: duration(&self.repair.scrub_interval, "repair.scrubInterval")?,
            backup_interval: duration(&self.repair.backup_interval, "repair.backupInterval")?,
            paused: self.paused,
            autoscaling: self.autoscaling.as_ref().map(|autoscaling| autoscaling.policy(copies)).transpose()?,
        })
    }
}

/// The last label starts with a letter, so that no address can pass for a name below it.
fn is_domain(text: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_label = |label: &str| label.starts_with(is_plain) && label.chars().all(|c| is_plain(c) || c == '-');
    let is_no_address = text.rsplit('.').next().is_some_and(|last| last.starts_with(char::is_lowercase));
    text.len() <= MAX_DOMAIN && text.split('.').all(is_label) && is_no_address
}

pub fn duration(text: &str, field: &'static str) -> Result<Duration, Invalid> {
    let mut units = text.split(|c: char| c.is_ascii_digit()).filter(|unit| !unit.is_empty());
    let parsed = humantime::parse_duration(text)
        .ok()
        .filter(|time| !time.is_zero() && units.all(|unit| ["ms", "s", "m", "h"].contains(&unit)));
    let problem = || format!("{text:?} is not a duration above zero in whole h, m, s or ms, such as 5m or 1h30m");
    parsed.ok_or_else(|| Invalid { field, problem: problem() })
}
