//! The StatefulSet of the etcd that holds a store's catalog.

use k8s_openapi::api::apps::v1::StatefulSetSpec;
use k8s_openapi::api::core::v1::{
    ConfigMapKeySelector, Container, EnvVar, EnvVarSource, PodTemplateSpec, ResourceRequirements,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::names::{ETCD_MEMBERS, Names};
use super::pod;
use crate::api::{CATALOG, CREDENTIALS, DesiredState, HEALTH_PORT};
use crate::model::Medium;

pub const CLIENT_PORT: u16 = 2379;
pub const PEER_PORT: u16 = 2380;

/// `credentials` is a digest of its certificates. etcd reads what it trusts only when it starts.
pub fn set(names: &Names<'_>, wanted: &DesiredState, image: &str, credentials: &str) -> StatefulSetSpec {
    let name = names.with("etcd");
    let tls = pod::secret_volume("tls", &names.with("etcd-tls"));
    let requests = [("cpu", "100m"), ("memory", "256Mi")].map(|(name, amount)| (name.into(), Quantity(amount.into())));
    let container = Container {
        command: Some(command(names, wanted)),
        env: Some(vec![pod::field_variable("POD_NAME", "metadata.name"), initial_state(&name)]),
        resources: Some(ResourceRequirements { requests: Some(requests.into()), ..Default::default() }),
        volume_mounts: Some(vec![pod::mount("catalog"), pod::read_only_mount(&tls)]),
        ..pod::container("etcd", image, [("client", CLIENT_PORT), ("peer", PEER_PORT), ("health", HEALTH_PORT)])
    };
    let metadata = ObjectMeta {
        labels: Some(names.labels(CATALOG)),
        annotations: Some([(CREDENTIALS.into(), credentials.into())].into()),
        ..Default::default()
    };
    let template =
        PodTemplateSpec { metadata: Some(metadata), spec: Some(pod::pod_spec(names, CATALOG, container, vec![tls])) };

    let catalog = &names.store.spec.catalog;
    // The catalog of a memory store describes nothing once the store is deleted.
    let when_deleted = if wanted.medium == Medium::Memory { "Delete" } else { "Retain" };
    StatefulSetSpec {
        replicas: Some(ETCD_MEMBERS as i32),
        volume_claim_templates: Some(vec![pod::claim_template(
            "catalog",
            &catalog.size,
            catalog.storage_class_name.clone(),
        )]),
        persistent_volume_claim_retention_policy: Some(pod::claim_retention(when_deleted)),
        ..pod::set_spec(names, &name, CATALOG, template)
    }
}

/// The ConfigMap appears once the cluster has been founded. From then on an empty member joins it, and founds no other.
fn initial_state(config_map: &str) -> EnvVar {
    let key = ConfigMapKeySelector { name: config_map.into(), key: "state".into(), optional: Some(true) };
    let source = EnvVarSource { config_map_key_ref: Some(key), ..Default::default() };
    EnvVar { name: "ETCD_INITIAL_CLUSTER_STATE".into(), value: None, value_from: Some(source) }
}

fn command(names: &Names<'_>, wanted: &DesiredState) -> Vec<String> {
    let name = names.with("etcd");
    let member = |(number, host)| format!("{name}-{number}=https://{host}:{PEER_PORT}");
    let members: Vec<_> = names.etcd_hosts().into_iter().enumerate().map(member).collect();
    let host = format!("$(POD_NAME).{name}.{}.svc", names.namespace);
    // Room for the write-ahead log, and for a second copy of the database while it is defragmented.
    let quota = ((wanted.catalog_size.0 - (512 << 20)) / 2).min(8 << 30);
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
