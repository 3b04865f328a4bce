//! A status as commands print it.

use jiff::Timestamp;
use serde::Serialize;

use crate::api::{BucketStatus, RescaleReport, Status};
use crate::client::table;
use crate::local::StoreState;
use crate::model::Size;
use crate::reconcile::span;
use crate::store::repair::{PodUsage, Space};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    wanted_replicas: u32,
    #[serde(flatten)]
    pub status: Status,
    /// The operator has not answered the last change of the spec.
    #[serde(skip)]
    is_behind: bool,
}

impl From<StoreState> for Summary {
    fn from(StoreState { spec, generation, status, .. }: StoreState) -> Self {
        Self {
            wanted_replicas: spec.replicas.or(status.asked_replicas).unwrap_or(spec.size()),
            is_behind: status.observed_generation < generation,
            status,
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Shown<P> {
    #[serde(flatten)]
    pub summary: Summary,
    pub pods: Vec<P>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub space: Option<Space>,
    /// Why `pods` is empty, if no agent could be asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pods_error: Option<String>,
}

impl<P> Shown<P> {
    pub fn new(state: StoreState, pods: anyhow::Result<Vec<P>>) -> Self {
        let pods_error = pods.as_ref().err().map(|error| format!("{error:#}"));
        Self { summary: state.into(), pods: pods.unwrap_or_default(), space: None, pods_error }
    }

    pub fn text(&self, table: impl FnOnce(&[P]) -> String) -> String {
        let Summary { wanted_replicas, status, is_behind } = &self.summary;
        let mut out = format!(
            "{:?}: {}\nPods: {wanted_replicas} wanted, {} ready\n",
            status.phase, status.message, status.ready_replicas
        );
        out.extend(self.space.map(|space| format!("Data: {space}\n")));
        out.extend(status.postgres_schema.as_ref().map(|schema| format!("PostgreSQL schema: {schema}\n")));
        if *is_behind {
            out += "The operator has not seen the latest spec yet; if this lasts, check that it runs.\n";
        }
        for other in status.notes().filter(|other| other.message != status.message) {
            out += &format!("{}: {}\n", other.type_, other.message);
        }
        if let Some(gear) = status.gear.as_ref().map(|gear| gear.text()).filter(|text| !status.message.contains(text)) {
            out += &format!("Gear: {gear}\n");
        }
        if let (Some(progress), Some(left)) = (&status.progress, &status.time_left) {
            out += &format!("Progress: {progress}, {left} left\n");
        }
        out.extend(status.rescale.as_ref().map(estimates));
        match &self.pods_error {
            Some(error) => format!("{out}\nWhat the pods hold is unknown: {error}"),
            None => format!("{out}\n{}", table(&self.pods)),
        }
    }
}

/// A paragraph to follow the pods, or nothing if there are no buckets.
pub fn bucket_table(status: &Status) -> String {
    if status.buckets.is_empty() {
        return String::new();
    }
    let row = |BucketStatus { name, objects, bytes, quota_bytes }: &BucketStatus| {
        let quota = quota_bytes.map_or("none".into(), |quota| Size(quota).to_string());
        [name.clone(), objects.to_string(), Size(*bytes).to_string(), quota]
    };
    let rows = table(["BUCKET", "OBJECTS", "SIZE", "QUOTA"], 1, status.buckets.iter().map(row));
    let more = status.more_buckets.map(|more| format!("\nSmaller buckets that are not shown: {more}"));
    format!("\n\n{rows}{}", more.unwrap_or_default())
}

/// Names the ordinals below `size` that have no volume.
pub fn missing<'a>(size: u32, pods: impl Iterator<Item = &'a PodUsage> + Clone) -> String {
    let ordinals = (0..size).filter(|ordinal| pods.clone().all(|pod| pod.ordinal != *ordinal));
    ordinals
        .map(|ordinal| format!("\nPod {ordinal} has no volume in the store: it has not joined yet, or was given up."))
        .collect()
}

pub fn estimates(report: &RescaleReport) -> String {
    let [estimate, low, high, bound] =
        [report.estimate_seconds, report.estimate_low_seconds, report.estimate_high_seconds, report.bound_seconds]
            .map(span);
    let others = report.alternatives.iter().map(|way| {
        format!("Not chosen: {}, {}; {:.0} pod-seconds\n", way.strategy, span(way.estimate_seconds), way.pod_seconds)
    });
    let cost = report.pod_seconds;
    let others = others.collect::<String>();
    let early = report.early_release.as_ref().map_or(String::new(), |early| {
        format!("Pods go after: {}; bound {}\n", span(early.estimate_seconds), span(early.bound_seconds))
    });
    format!("Estimate: {estimate} (likely {low} to {high}); bound {bound}; {cost:.0} pod-seconds\n{early}{others}")
}

pub fn cells(pod: &PodUsage) -> [String; 5] {
    let [used, capacity] = [pod.used_bytes, pod.capacity_bytes].map(|bytes| Size(bytes).to_string());
    let fill = format!("{:.0}%", 100.0 * pod.used_bytes as f64 / pod.capacity_bytes.max(1) as f64);
    [
        pod.ordinal.to_string(),
        if pod.live || pod.is_parked() { &pod.state } else { "Silent" }.into(),
        used,
        capacity,
        fill,
    ]
}

pub fn pod_table(pods: &[PodUsage]) -> String {
    table(["POD", "STATE", "USED", "CAPACITY", "FILL"], 2, pods.iter().map(cells))
}

/// The same, with how long ago each volume's last whole scrub ended.
pub fn pod_table_with_scrubs(pods: &[PodUsage]) -> String {
    let row = |pod: &PodUsage| {
        let [ordinal, state, used, capacity, fill] = cells(pod);
        let ago = |end: Timestamp| format!("{} ago", span(Timestamp::now().duration_since(end).as_secs_f64().max(0.0)));
        [ordinal, state, used, capacity, fill, pod.scrubbed_at.map_or("not yet".into(), ago)]
    };
    table(["POD", "STATE", "USED", "CAPACITY", "FILL", "SCRUBBED"], 2, pods.iter().map(row))
}
