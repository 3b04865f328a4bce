//! What the store reports. Doc comments here are what `kubectl explain` shows.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::balance::Balanced;
use super::conditions::{
    AVAILABLE, BACKUP_NOT_SENT, CATALOG_DEGRADED, CATALOG_FILLING, CATALOG_MOVED, CATALOG_MOVING, CATALOG_NOT_DURABLE,
    CATALOG_NOT_GROWN, CONFLICT, DEGRADED, DISK_FAILING, KEYS_SKIPPED, LIMITED, NODES_AT_RISK, READY, RECONCILING,
    STALLED, WRITES_REFUSED,
};
use super::report::RescaleReport;
use super::roll::RollReport;
use crate::model::counted;

const NOTES: &[&str] = &[
    DEGRADED,
    DISK_FAILING,
    WRITES_REFUSED,
    BACKUP_NOT_SENT,
    CATALOG_DEGRADED,
    CATALOG_FILLING,
    CATALOG_NOT_GROWN,
    CATALOG_MOVING,
    CATALOG_MOVED,
    CATALOG_NOT_DURABLE,
    KEYS_SKIPPED,
    NODES_AT_RISK,
    LIMITED,
    CONFLICT,
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    #[default]
    Starting,
    Ready,
    Growing,
    Shrinking,
    Repairing,
    Replacing,
    Balancing,
    Paused,
    Refused,
    Degraded,
    Stopping,
    Stopped,
}

impl Phase {
    /// Whether clients cannot expect to be served yet, or any more.
    pub fn is_out_of_service(self) -> bool {
        matches!(self, Self::Starting | Self::Stopping | Self::Stopped)
    }
}

/// What the store is doing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    /// The generation of the spec that this status is about; -1 until the operator has seen it.
    pub observed_generation: i64,
    /// One word for what is going on.
    pub phase: Phase,
    /// A sentence on what is going on, and on what to do if anything.
    pub message: String,
    /// The storage pods, without those that are leaving, so that an autoscaler does not count them.
    pub replicas: u32,
    /// The storage pods that serve S3, leaving ones included.
    pub ready_replicas: u32,
    /// The last value of spec.replicas. The operator puts it back if that field is removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asked_replicas: Option<u32>,
    /// The bytes of objects that the volumes can hold, with all their copies.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity: Option<String>,
    /// The share of that which is in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fill: Option<String>,
    /// How many objects there are. Over 20,000 it is estimated from a sample, and starts with a tilde.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub objects: Option<String>,
    /// The 50 largest buckets, the largest first. While they are written to, the figures may lag by a minute.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub buckets: Vec<BucketStatus>,
    /// How many more buckets there are, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub more_buckets: Option<u64>,
    /// The label selector of the storage pods.
    pub selector: String,
    /// The share of the bytes that has moved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub progress: Option<String>,
    /// The time until the rescale ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time_left: Option<String>,
    /// Available: it takes reads and writes. Ready: it also has the wanted size and is at rest.
    /// Reconciling: it is working towards that. Stalled: a person is needed. Others appear only while they hold.
    /// Degraded: some blocks lack copies, after an early release or the loss of a volume.
    /// DiskFailing: a pod's disk fails, hangs or is far too slow. WritesRefused: clients cannot write.
    /// BackupNotSent: the catalog's last backup did not reach its bucket.
    /// CatalogDegraded: a member of etcd is down. KeysSkipped: some S3 keys are malformed.
    /// CatalogFilling: etcd nears its cap. CatalogNotGrown: its claims have less than spec.catalog.size.
    /// CatalogNotDurable: PostgreSQL may lose acknowledged writes.
    /// CatalogMoving: the catalog is being copied to PostgreSQL. CatalogMoved: its old etcd can be removed.
    /// NodesAtRisk: a stopped store may lose a node.
    /// ScalingLimited: an autoscaler asks for fewer pods than the data needs, or replicas is outside the sizes of
    /// spec.layout. AutoscalerConflict: there are two.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The rescale under way, once it is planned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rescale: Option<RescaleReport>,
    /// The last rescale that ended, with its estimate beside the actual time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_rescale: Option<RescaleReport>,
    /// The pods that are being replaced or restarted in turn, for drains or for a change of the spec.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub roll: Option<RollReport>,
    /// The members of the store's own etcd.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub catalog_members: Vec<CatalogMember>,
    /// With spec.catalog.postgres: the store's schema in that database.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub postgres_schema: Option<String>,
    /// The last balance that ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_balance: Option<Balanced>,
    /// With spec.layout: what is parked, and how many copies are online.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gear: Option<GearStatus>,
}

impl Status {
    pub fn is(&self, condition: &str) -> bool {
        self.conditions.iter().any(|each| each.type_ == condition && each.status == "True")
    }

    /// The conditions that appear only while they hold.
    pub fn notes(&self) -> impl Iterator<Item = &Condition> {
        self.conditions.iter().filter(|each| NOTES.contains(&each.type_.as_str()))
    }

    /// The same store, which cannot be reconciled now for this reason.
    pub fn with_problem(mut self, message: String, is_available: bool, needs_person: bool) -> Self {
        self.time_left = None;
        self.set(
            if self.phase.is_out_of_service() { self.phase } else { Phase::Degraded },
            message,
            is_available,
            needs_person,
        );
        self
    }

    pub fn set(&mut self, phase: Phase, message: String, is_available: bool, is_stalled: bool) {
        // A balance changes nothing that anyone waits for.
        let is_ready = matches!(phase, Phase::Ready | Phase::Balancing);
        let all = [
            (AVAILABLE, is_available),
            (READY, is_ready),
            (RECONCILING, !is_ready && !is_stalled && !matches!(phase, Phase::Paused | Phase::Stopped)),
            (STALLED, is_stalled),
        ];
        let condition = |(name, holds): (&str, bool)| Condition {
            type_: name.into(),
            status: if holds { "True" } else { "False" }.into(),
            reason: format!("{phase:?}"),
            message: if holds == (name == RECONCILING || name == STALLED) { message.clone() } else { String::new() },
            observed_generation: None,
            last_transition_time: Time(
                jiff::Timestamp::from_second(jiff::Timestamp::now().as_second()).unwrap_or_default(),
            ),
        };
        self.conditions = all.map(condition).into();
        self.phase = phase;
        self.message = message;
    }

    /// Adds a condition that holds if there is a `message`. A store at rest has nothing better to say.
    pub fn with_condition(mut self, name: &str, reason: &str, message: Option<String>) -> Self {
        if let Some((message, like)) = message.zip(self.conditions.first().cloned()) {
            if self.phase == Phase::Ready {
                self.message.clone_from(&message);
            }
            self.conditions.push(Condition {
                type_: name.into(),
                status: "True".into(),
                reason: reason.into(),
                message,
                ..like
            });
        }
        self
    }

    /// A store that refuses writes is neither available nor ready. One that is at work keeps its phase.
    pub fn refusing_writes(self, reason: &str, message: String) -> Self {
        let mut status = self.with_condition(WRITES_REFUSED, reason, Some(message.clone()));
        for condition in &mut status.conditions {
            if [AVAILABLE, READY].contains(&condition.type_.as_str()) && condition.status == "True" {
                condition.status = "False".into();
                condition.reason = reason.into();
                condition.message.clone_from(&message);
            }
        }
        if status.phase == Phase::Ready {
            status.phase = Phase::Degraded;
        }
        status
    }

    /// Whether it is at rest, and would be `Ready` if it took writes.
    pub fn only_refuses_writes(&self) -> bool {
        self.phase == Phase::Degraded && self.is(WRITES_REFUSED) && !self.is(RECONCILING) && !self.is(STALLED)
    }

    /// Ties the status to a generation, and keeps the times of the conditions that have not changed.
    pub fn following(mut self, before: &Self, generation: i64) -> Self {
        self.observed_generation = generation;
        for condition in &mut self.conditions {
            condition.observed_generation = Some(generation);
            if let Some(same) =
                before.conditions.iter().find(|old| old.type_ == condition.type_ && old.status == condition.status)
            {
                condition.last_transition_time = same.last_transition_time.clone();
            }
        }
        self
    }

    /// Whether the two differ in no more than how far the rescale has come.
    pub fn is_like(&self, other: &Self) -> bool {
        let still = |status: &Self| {
            let rescale = status.rescale.clone().map(|report| RescaleReport {
                bytes_moved: 0,
                bytes_left: None,
                seconds_left: None,
                ..report
            });
            let roll = status.roll.clone().map(|roll| RollReport { bytes_moved: 0, ..roll });
            Self { progress: None, time_left: None, rescale, roll, ..status.clone() }
        };
        still(self) == still(other)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct BucketStatus {
    /// The bucket's name.
    pub name: String,
    /// How many objects it has.
    pub objects: u64,
    /// The bytes of those objects, without their copies.
    pub bytes: u64,
    /// The bytes past which it refuses writes, if it has a quota.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota_bytes: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct CatalogMember {
    /// The name of its pod.
    pub name: String,
    /// Whether it serves, as part of a majority.
    pub ready: bool,
    /// Why its pod cannot be created, scheduled or started, if Kubernetes says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct GearStatus {
    /// The fewest pods that the layout runs on.
    pub min_size: u32,
    /// The most pods that the layout runs on.
    pub full_size: u32,
    /// The volumes that keep their data without a pod.
    pub parked_pods: u32,
    /// Every block has at least this many copies on running pods. The rest are on parked volumes.
    pub online_copies: u32,
    /// Why more pods run than are asked for, if they do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub woken: Option<String>,
}

impl GearStatus {
    pub fn text(&self) -> String {
        let copies = counted(self.online_copies, "copy");
        let woken = self.woken.as_ref().map(|why| format!("; more pods run {why}")).unwrap_or_default();
        let verb = if self.parked_pods == 1 { "is" } else { "are" };
        format!(
            "{} {verb} parked, and every block has at least {copies} online{woken}",
            counted(self.parked_pods, "pod")
        )
    }
}
