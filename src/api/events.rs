//! The events that the operator records on a store. Their doc comments are the manual's reference.

use std::fmt;

#[derive(Clone, Debug)]
pub struct Event {
    pub reason: EventReason,
    pub is_warning: bool,
    pub text: String,
}

impl Event {
    pub fn normal(reason: EventReason, text: String) -> Self {
        Self { reason, is_warning: false, text }
    }

    pub fn warning(reason: EventReason, text: String) -> Self {
        Self { reason, is_warning: true, text }
    }
}

/// Alerts and scripts match these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub enum EventReason {
    /// A rescale has its plan. The message has the estimate and the ways that were not chosen. It is a warning if the
    /// plan misses `maxStepDuration` or the deadline.
    RescalePlanned,
    /// The data does not fit on the wanted pods. Nothing was moved.
    RescaleRefused,
    /// A rescale has ended. The message has its time beside the estimate.
    RescaleFinished,
    /// Pods have passed the gate, and are being deleted with their volumes.
    PodsReleased,
    /// Pods go before they are empty, as `reduceRedundancyTo` allows.
    RedundancyReduced,
    /// The gate could not prove that a pod may go. It is asked again.
    GateShut,
    /// Pods have passed the gate, and are being deleted. Their volumes stay.
    PodsParked,
    /// Parked pods are started although they are not asked for, such as to cover for one that has failed.
    PodsWoken,
    /// A pod stayed silent for `repair.gracePeriod`, so its copies are made anew.
    PodGivenUp,
    /// A pod was emptied and has passed the gate. It gets a successor with a new volume.
    PodReplaced,
    /// A pod is restarted on its volume, such as for a new image.
    PodRestarted,
    /// A pod may be evicted with its data, since it is expected back on its volume.
    EvictionAllowed,
    /// Pods are to be replaced or restarted in turn. The message has the estimate for all of them.
    RollPlanned,
    /// The last of those pods is back. The message has the time beside the estimate.
    RollFinished,
    /// A claim was asked to grow to `storage.size` or `catalog.size`.
    ClaimExpanding,
    /// The store's pods are being stopped, since `spec.replicas` is 0. Its claims stay.
    Stopping,
    /// A balance has brought every pod within its threshold.
    Balanced,
    /// A balance has stopped short of its threshold.
    BalanceStopped,
    /// `spec.autoscaling` has changed `spec.replicas`. The message says why.
    Autoscaled,
    /// Fewer pods would do for now, but probably not for long enough to be worth the rescale.
    ShrinkSkipped,
    /// An autoscaler asks for fewer pods than the data needs, so the store keeps more.
    ShrinkLimited,
    /// More pods are needed than `maxReplicas` allows.
    AutoscalerAtMaximum,
    /// A HorizontalPodAutoscaler targets the store, so `spec.autoscaling` does nothing.
    AutoscalerConflict,
    /// The next stage of a change of certificates has begun.
    CertificatesRotating,
    /// etcd had passed its quota, and was compacted and defragmented.
    CatalogWasFull,
    /// A member of etcd has been down for half a minute.
    CatalogMemberDown,
    /// A member of etcd stayed down, and is replaced.
    CatalogMemberReplaced,
    /// The operator has begun to copy the catalog from etcd to PostgreSQL, or has begun again.
    CatalogMoveStarted,
    /// The catalog is in PostgreSQL. The message says how to remove the old etcd.
    CatalogMoved,
    /// `spec.catalog.postgres` was removed before the switch, so the catalog stays in etcd.
    CatalogMoveCalledOff,
    /// The store was deleted, and its claims stay.
    ClaimsKept,
    /// The store was deleted with its data, but its schema in PostgreSQL could not be dropped.
    SchemaKept,
}

impl fmt::Display for EventReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, out)
    }
}
