//! The StatefulSet of the etcd that holds a store's catalog.

use k8s_openapi::api::apps::v1::{StatefulSetSpec, StatefulSetUpdateStrategy};
use k8s_openapi::api::core::v1::{
    ConfigMapKeySelector, Container, EnvVar, EnvVarSource, NodeAffinity, NodeSelectorRequirement, NodeSelectorTerm,
    PodSpec, PodTemplateSpec, PreferredSchedulingTerm,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::names::{ETCD_MEMBERS, Names};
use super::pod;
use super::setup::Setup;
use crate::api::{CATALOG, CREDENTIALS, DesiredState, HEALTH_PORT, MOST_ETCD_QUOTA};
use crate::model::{Medium, Size};

pub const CLIENT_PORT: u16 = 2379;
pub const PEER_PORT: u16 = 2380;

const LEAST_MEMORY: u64 = 256 << 20;
/// The labels by which Karpenter, EKS, GKE and AKS mark spot nodes.
const SPOT_LABELS: [(&str, &str); 5] = [
    ("karpenter.sh/capacity-type", "spot"),
    ("eks.amazonaws.com/capacityType", "SPOT"),
    ("cloud.google.com/gke-spot", "true"),
    ("cloud.google.com/gke-preemptible", "true"),
    ("kubernetes.azure.com/scalesetpriority", "spot"),
];
/// The members have their own mutual TLS, which Istio's would refuse.
const OUTSIDE_MESH: [(&str, &str); 2] = [("sidecar.istio.io/inject", "false"), ("istio.io/dataplane-mode", "none")];

pub fn set(names: &Names<'_>, wanted: &DesiredState, setup: &Setup) -> StatefulSetSpec {
    let name = names.with("etcd");
    let template = template(names, wanted, setup);
    let catalog = &names.store.spec.catalog;
    // The catalog of a memory store describes nothing once the store is deleted.
    let when_deleted = if wanted.medium == Medium::Memory { "Delete" } else { "Retain" };
    StatefulSetSpec {
        replicas: Some(if setup.stops_catalog { 0 } else { ETCD_MEMBERS as i32 }),
        update_strategy: Some(StatefulSetUpdateStrategy { type_: Some("RollingUpdate".into()), ..Default::default() }),
        volume_claim_templates: Some(vec![pod::claim_template(
            "catalog",
            setup.etcd_size.claims.as_ref().unwrap_or(&catalog.size),
            catalog.storage_class_name.clone(),
        )]),
        persistent_volume_claim_retention_policy: Some(pod::claim_retention(when_deleted)),
        ..pod::set_spec(names, &name, CATALOG, template)
    }
}

fn template(names: &Names<'_>, wanted: &DesiredState, setup: &Setup) -> PodTemplateSpec {
    let given = &names.store.spec.catalog.pod;
    let has_first_defaults = setup.has_first_defaults && given.is_none();
    let settings = given.clone().unwrap_or_default();
    let mut resources = settings.resources.unwrap_or_default();
    let quota = quota(setup.etcd_size.room.unwrap_or(wanted.catalog_size));
    // A catalog at its cap, three quarters of the quota, takes somewhat less than this.
    let memory = if has_first_defaults { LEAST_MEMORY } else { LEAST_MEMORY.max(quota / 2) };
    pod::request_by_default(&mut resources, "cpu", "100m");
    pod::request_by_default(&mut resources, "memory", &format!("{}Mi", memory >> 20));
    let tls = pod::secret_volume("tls", &names.with("etcd-tls"));
    let ports = [("client", CLIENT_PORT), ("peer", PEER_PORT), ("health", HEALTH_PORT)];
    let container = Container {
        command: Some(command(names, quota)),
        env: Some(vec![pod::field_variable("POD_NAME", "metadata.name"), initial_state(&names.with("etcd"))]),
        resources: Some(resources),
        volume_mounts: Some(vec![pod::mount("catalog"), pod::read_only_mount(&tls)]),
        ..pod::container("etcd", &setup.defaults.images.etcd, ports)
    };
    let mut affinity = pod::affinity(names, CATALOG, settings.affinity);
    let mut labels = names.labels(CATALOG);
    if !has_first_defaults {
        affinity.node_affinity.get_or_insert_with(away_from_spot_nodes);
        labels.extend(OUTSIDE_MESH.map(|(label, value)| (label.into(), value.into())));
    }
    labels.extend(settings.labels.unwrap_or_default());
    let mut annotations = settings.annotations.unwrap_or_default();
    annotations.insert(CREDENTIALS.into(), setup.etcd_credentials.clone());
    let ours = pod::pod_spec(names, setup, container, vec![tls]);
    let spec = PodSpec {
        affinity: Some(affinity),
        topology_spread_constraints: pod::spread(names, CATALOG, settings.topology_spread_constraints),
        node_selector: settings.node_selector,
        tolerations: settings.tolerations,
        priority_class_name: settings.priority_class_name.or(ours.priority_class_name.clone()),
        ..ours
    };
    let metadata = ObjectMeta { labels: Some(labels), annotations: Some(annotations), ..Default::default() };
    PodTemplateSpec { metadata: Some(metadata), spec: Some(spec) }
}

/// Only a preference, so that a cluster with no other nodes still runs the store.
fn away_from_spot_nodes() -> NodeAffinity {
    let not_spot = |(key, value): (&str, &str)| NodeSelectorRequirement {
        key: key.into(),
        operator: "NotIn".into(),
        values: Some(vec![value.into()]),
    };
    let preference = NodeSelectorTerm { match_expressions: Some(SPOT_LABELS.map(not_spot).into()), match_fields: None };
    let terms = vec![PreferredSchedulingTerm { preference, weight: 100 }];
    NodeAffinity { preferred_during_scheduling_ignored_during_execution: Some(terms), ..Default::default() }
}

/// It leaves room for the write-ahead log, and for a second copy of the database while that is defragmented.
fn quota(claim: Size) -> u64 {
    ((claim.0.max(1 << 30) - (512 << 20)) / 2).min(MOST_ETCD_QUOTA)
}

/// The ConfigMap appears once the cluster has been founded. From then on an empty member joins it, and founds no other.
fn initial_state(config_map: &str) -> EnvVar {
    let key = ConfigMapKeySelector { name: config_map.into(), key: "state".into(), optional: Some(true) };
    let source = EnvVarSource { config_map_key_ref: Some(key), ..Default::default() };
    EnvVar { name: "ETCD_INITIAL_CLUSTER_STATE".into(), value: None, value_from: Some(source) }
}

fn command(names: &Names<'_>, quota: u64) -> Vec<String> {
    let name = names.with("etcd");
    let member = |(number, host)| format!("{name}-{number}=https://{host}:{PEER_PORT}");
    let members: Vec<_> = names.etcd_hosts().into_iter().enumerate().map(member).collect();
    let host = format!("$(POD_NAME).{name}.{}.svc", names.namespace);
    let words = [
        "etcd",
        "--name=$(POD_NAME)",
        "--data-dir=/catalog/etcd",
        "--log-level=warn",
        &format!("--initial-cluster={}", members.join(",")),
        &format!("--initial-cluster-token={}", names.name),
        &format!("--initial-advertise-peer-urls=https://{host}:{PEER_PORT}"),
        &format!("--advertise-client-urls=https://{host}:{CLIENT_PORT}"),
        &format!("--listen-peer-urls=https://0.0.0.0:{PEER_PORT}"),
        &format!("--listen-client-urls=https://0.0.0.0:{CLIENT_PORT}"),
        &format!("--listen-metrics-urls=http://0.0.0.0:{HEALTH_PORT}"),
        "--client-cert-auth",
        "--trusted-ca-file=/tls/ca.crt",
        "--cert-file=/tls/tls.crt",
        "--key-file=/tls/tls.key",
        "--peer-client-cert-auth",
        "--peer-trusted-ca-file=/tls/ca.crt",
        "--peer-cert-file=/tls/tls.crt",
        "--peer-key-file=/tls/tls.key",
        // Members know each other by this name; a pod's address may not be in DNS yet.
        "--peer-skip-client-san-verification",
        "--peer-cert-allowed-cn=etcd",
        &format!("--quota-backend-bytes={quota}"),
        "--auto-compaction-mode=revision",
        "--auto-compaction-retention=1000",
    ];
    words.map(String::from).into()
}
