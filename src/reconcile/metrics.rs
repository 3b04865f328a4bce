//! The leader's metrics. They are made afresh for each scrape, so no series outlives its store, pod or rescale.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use prometheus::proto::MetricFamily;
use prometheus::{GaugeVec, IntCounterVec, Opts, Registry};
use tokio::sync::Notify;

use super::bucket_figures::Buckets;
use super::decide::{DecisionInput, Reason, Step};
use super::monitor::StoreStats;
use crate::api::{Phase, RescaleReport, Status};
use crate::host::now_millis;
use crate::rescale::{Backlog, Progress};
use crate::store::repair::PodUsage;

const PHASES: [Phase; 12] = {
    use Phase::*;
    [Starting, Ready, Growing, Shrinking, Repairing, Replacing, Balancing, Paused, Refused, Degraded, Stopping, Stopped]
};
const WAITS: [&str; 10] = [
    "data",
    "proof",
    "silent_pod",
    "joining_pod",
    "unready_pod",
    "old_claim",
    "budget",
    "eviction",
    "expansion",
    "pause",
];

/// The most buckets of a store that get series. It is twice as many as can have a quota.
const MAX_BUCKETS: usize = 2000;

/// What a reconciler is doing.
#[derive(Clone, Default)]
pub struct Activity {
    wanted: u32,
    waiting: Option<&'static str>,
    /// A rescale, repair, replacement or balance, and the seconds that it has taken.
    work: Option<(RescaleReport, f64)>,
    receivers: Vec<Backlog>,
}

impl Activity {
    pub fn new(step: &Step, input: DecisionInput<'_>, status: &Status, progress: Option<&Progress>) -> Self {
        let waiting = match step {
            Step::Wait(Reason::Gate(_)) => Some("proof"),
            Step::Wait(Reason::Silent { .. }) => Some("silent_pod"),
            Step::Wait(Reason::NotJoined { .. }) => Some("joining_pod"),
            Step::Wait(Reason::NotReady { .. }) => Some("unready_pod"),
            Step::Wait(Reason::OldPodOrClaim { .. }) => Some("old_claim"),
            Step::Wait(Reason::Budget(_) | Reason::NoSuccessor(_)) => Some("budget"),
            Step::Wait(Reason::Eviction { .. }) => Some("eviction"),
            Step::Wait(Reason::Expansion { .. }) => Some("expansion"),
            Step::Wait(Reason::Paused) => Some("pause"),
            Step::Migrate(goal, _) if goal.balance.is_some() || goal.is_tidying() => None,
            Step::Migrate(..) => Some(if input.gate_shut.is_some() { "proof" } else { "data" }),
            _ => None,
        };
        let started = input.rescale.and_then(|current| current.started);
        let rescale = status.rescale.clone().zip(started.map(|started| (now_millis() - started) as f64 / 1000.0));
        let other = || progress.and_then(|all| Some((super::status::under_way(all)?, all.moving.as_secs_f64())));
        Self {
            wanted: input.platform.wanted.pods,
            waiting,
            work: rescale.or_else(other).filter(|_| status.phase != Phase::Refused),
            receivers: progress.map(|progress| progress.receivers.clone()).unwrap_or_default(),
        }
    }
}

/// Where one store's reconciler leaves what it knows.
#[derive(Default)]
pub struct StoreMetrics {
    namespace: String,
    store: String,
    pub(super) status: Mutex<Status>,
    pub(super) activity: Mutex<Activity>,
    pub(super) stats: Arc<Mutex<StoreStats>>,
    /// Told when the stats would give the status other figures.
    pub(super) figures_changed: Arc<Notify>,
    pub errors: Mutex<u64>,
}

/// The stores that this process reconciles.
#[derive(Clone, Default)]
pub struct MetricsRegistry(Arc<Mutex<Vec<Weak<StoreMetrics>>>>);

impl MetricsRegistry {
    /// The store has metrics for as long as these are kept.
    pub fn add(&self, namespace: String, store: String) -> Arc<StoreMetrics> {
        let metrics = Arc::new(StoreMetrics { namespace, store, ..StoreMetrics::default() });
        let mut all = self.0.lock();
        all.retain(|metrics| metrics.strong_count() > 0);
        all.push(Arc::downgrade(&metrics));
        metrics
    }

    pub fn gather(&self) -> prometheus::Result<Vec<MetricFamily>> {
        let registry = Registry::new();
        let mut families = BTreeMap::new();
        let help = "Turns in which the operator could not reconcile the store.";
        let errors =
            IntCounterVec::new(Opts::new("elasticstore_reconcile_errors_total", help), &["namespace", "store"])?;
        let stores: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        for metrics in &stores {
            errors.with_label_values(&[&metrics.namespace, &metrics.store]).inc_by(*metrics.errors.lock());
            let mut encoder = Encoder { metrics, families: &mut families };
            encoder.status(&metrics.status.lock().clone())?;
            encoder.activity(&metrics.activity.lock().clone())?;
            encoder.stats(&metrics.stats.lock().clone())?;
        }
        registry.register(Box::new(errors))?;
        families.into_values().try_for_each(|family| registry.register(Box::new(family)))?;
        Ok(registry.gather())
    }
}

struct Encoder<'a> {
    metrics: &'a StoreMetrics,
    families: &'a mut BTreeMap<&'static str, GaugeVec>,
}

type Done = prometheus::Result<()>;

impl Encoder<'_> {
    fn set(&mut self, name: &'static str, help: &str, value: f64) -> Done {
        self.put(name, help, &[], &[], value)
    }

    fn each(
        &mut self,
        name: &'static str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl ToString, f64)>,
    ) -> Done {
        values.into_iter().try_for_each(|(key, value)| self.put(name, help, &[label], &[&key.to_string()], value))
    }

    fn put(&mut self, name: &'static str, help: &str, labels: &[&str], keys: &[&str], value: f64) -> Done {
        if !self.families.contains_key(name) {
            let options = Opts::new(name, help).namespace("elasticstore");
            self.families.insert(name, GaugeVec::new(options, &[&["namespace", "store"], labels].concat())?);
        }
        let keys = [&[self.metrics.namespace.as_str(), &self.metrics.store], keys].concat();
        self.families[name].get_metric_with_label_values(&keys)?.set(value);
        Ok(())
    }

    fn status(&mut self, status: &Status) -> Done {
        let phases = PHASES.map(|phase| (format!("{phase:?}"), f64::from(phase == status.phase)));
        self.each("phase", "1 for the store's phase.", "phase", phases)?;
        let conditions = status.conditions.iter().map(|each| (&each.type_, f64::from(each.status == "True")));
        self.each("condition", "1 if the condition holds.", "condition", conditions)?;
        if let Some(last) = &status.last_balance {
            self.set("last_balance_succeeded", "1 if the last balance reached its threshold.", last.balanced.into())?;
            self.set("last_balance_moved_bytes", "The bytes that the last balance moved.", last.bytes_moved as f64)?;
        }
        if let Some(gear) = &status.gear {
            self.set("parked_pods", "Volumes that keep their data without a pod.", gear.parked_pods.into())?;
            self.set(
                "online_copies",
                "The fewest copies that any block has on running pods.",
                gear.online_copies.into(),
            )?;
        }
        let members = status.catalog_members.iter().map(|member| (&member.name, f64::from(member.ready)));
        self.each("catalog_member_up", "1 if this member of the store's own etcd serves.", "member", members)?;
        self.set("ready_pods", "Storage pods that serve S3.", status.ready_replicas.into())?;
        if let Some((last, actual)) = status.last_rescale.as_ref().and_then(|last| Some((last, last.actual_seconds?))) {
            self.set("last_rescale_duration_seconds", "How long the last rescale took.", actual)?;
            let error = actual / last.estimate_seconds.max(1e-3) - 1.0;
            self.set(
                "last_rescale_estimate_error_ratio",
                "The last rescale's time over its estimate, less one.",
                error,
            )?;
        }
        Ok(())
    }

    fn activity(&mut self, Activity { wanted, waiting, work, receivers }: &Activity) -> Done {
        self.set(
            "wanted_pods",
            "The size that the store is to have now, with any floor and woken pods.",
            (*wanted).into(),
        )?;
        let waits = WAITS.map(|reason| (reason, f64::from(*waiting == Some(reason))));
        self.each("waiting", "1 for what the gate, or any other step, waits for.", "reason", waits)?;
        let Some((report, elapsed)) = work else { return Ok(()) };
        let planned = report.bytes_planned as f64;
        let moved = report.bytes_moved as f64;
        self.set("rescale_planned_bytes", "What the rescale or other work under way is to move.", planned)?;
        self.set("rescale_moved_bytes", "The bytes that the work under way has moved.", moved)?;
        self.set(
            "rescale_left_bytes",
            "The bytes that the work under way has yet to move.",
            report.bytes_in_all() as f64 - moved,
        )?;
        self.set(
            "rescale_estimate_seconds",
            "The duration of the work under way, as foreseen before it began.",
            report.estimate_seconds,
        )?;
        self.set(
            "rescale_bound_seconds",
            "The least time that the hardware allows for the work under way.",
            report.bound_seconds,
        )?;
        self.set("rescale_elapsed_seconds", "The time since the work under way began.", *elapsed)?;
        if let Some(early) = &report.early_release {
            self.set(
                "rescale_release_estimate_seconds",
                "The foreseen time until pods go before they are empty.",
                early.estimate_seconds,
            )?;
        }
        if let Some(deadline) = &report.deadline {
            let help = "What is foreseen to have no copy on staying pods at the deadline.";
            self.set("rescale_at_risk_bytes", help, deadline.bytes_at_risk as f64)?;
        }
        if let Some(left) = report.seconds_left {
            self.set("rescale_left_seconds", "The time until the work under way ends at the present speed.", left)?;
        }
        let by_pod = |value: fn(&Backlog) -> f64| receivers.iter().map(move |pod| (pod.ordinal, value(pod)));
        self.each(
            "receiver_left_bytes",
            "What a pod has yet to receive in this step.",
            "ordinal",
            by_pod(|pod| pod.bytes),
        )?;
        self.each(
            "receiver_left_seconds",
            "How long a pod needs to receive the rest of this step, at its speed.",
            "ordinal",
            by_pod(|pod| pod.seconds),
        )
    }

    /// Those with a quota go first, since an alert watches them, and then the largest.
    fn buckets(&mut self, buckets: &Buckets) -> Done {
        let mut all = Vec::from_iter(buckets);
        all.sort_by_key(|(_, usage)| (usage.quota.is_none(), Reverse(usage.bytes)));
        let shown = || all.iter().take(MAX_BUCKETS);
        let objects = shown().map(|(name, usage)| (name, usage.objects as f64));
        self.each("bucket_objects", "The objects in a bucket.", "bucket", objects)?;
        let bytes = shown().map(|(name, usage)| (name, usage.bytes as f64));
        self.each("bucket_bytes", "One copy of the objects in a bucket.", "bucket", bytes)?;
        let quotas = shown().filter_map(|(name, usage)| Some((name, usage.quota? as f64)));
        self.each("bucket_quota_bytes", "The bytes past which a bucket refuses writes.", "bucket", quotas)
    }

    fn stats(&mut self, StoreStats { usage, space, buckets, catalog, backups, sent_backups, .. }: &StoreStats) -> Done {
        self.buckets(buckets)?;
        if let Some(backups) = backups {
            self.set("backup_timestamp_seconds", "When the catalog was last backed up, or 0 if never.", backups.last)?;
            self.set("backup_interval_seconds", "How often it should be backed up.", backups.interval_seconds as f64)?;
        }
        if let Some((sent, _)) = sent_backups.as_ref().zip(*backups) {
            let help = "When the last backup that reached the spec's bucket was taken, or 0 if none has.";
            self.set("backup_sent_timestamp_seconds", help, sent.taken as f64 / 1000.0)?;
        }
        if let Some((used, limit)) = catalog {
            self.set("catalog_used_bytes", "The size of the catalog.", *used as f64)?;
            if let Some(limit) = limit {
                self.set("catalog_limit_bytes", "The size at which it refuses new objects.", *limit as f64)?;
            }
        }
        if let Some(space) = space {
            self.set("live_bytes", "One copy of all objects.", space.live_bytes as f64)?;
            let help = "One copy of what is left of deleted objects, in the trash or in blocks.";
            self.set("dead_bytes", help, space.dead_bytes as f64)?;
            self.set("upload_bytes", "One copy of the parts of unfinished uploads.", space.upload_bytes as f64)?;
        }
        let Some((usage, taken)) = usage else { return Ok(()) };
        self.set("census_timestamp_seconds", "When blocks and volumes were last counted.", *taken)?;
        self.set("replication_factor", "The copies that each block should have.", usage.copies.into())?;
        let counts = usage.blocks.iter().map(|blocks| *blocks as f64).enumerate();
        let shown = counts.clone().filter(|&(copies, blocks)| copies <= usage.copies as usize || blocks > 0.0);
        self.each("blocks", "Blocks by their copies on pods that answer or are parked.", "copies", shown)?;
        let online = usage.online.iter().map(|blocks| *blocks as f64).enumerate().take(usage.copies as usize + 1);
        self.each("online_blocks", "Blocks by their copies on pods that answer.", "copies", online)?;
        let short = counts.take(usage.copies as usize).map(|(_, blocks)| blocks).sum::<f64>().abs();
        self.set(
            "underreplicated_blocks",
            "Blocks with fewer copies than they should have, on pods that answer or are parked.",
            short,
        )?;
        let by_pod = |value: fn(&PodUsage) -> u64| usage.pods.iter().map(move |pod| (pod.ordinal, value(pod) as f64));
        self.each(
            "volume_used_bytes",
            "The copies that the catalog lists on a volume.",
            "ordinal",
            by_pod(|pod| pod.used_bytes),
        )?;
        self.each("volume_capacity_bytes", "What a volume can hold.", "ordinal", by_pod(|pod| pod.capacity_bytes))?;
        self.each(
            "volume_scrub_timestamp_seconds",
            "When a scrub last finished reading all copies on a volume, or 0 if none has.",
            "ordinal",
            by_pod(|pod| pod.scrubbed_at.map_or(0, |end| end.as_second().max(0) as u64)),
        )?;
        let up = usage.pods.iter().filter(|pod| !pod.is_parked()).map(|pod| (pod.ordinal, f64::from(pod.live)));
        self.each("volume_up", "1 if its agent renews its lease. A parked volume has no series.", "ordinal", up)
    }
}
