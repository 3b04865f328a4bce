//! The StatefulSet of the storage pods.
//!
//! Its pod template is hashed. Any change to it restarts every pod, and moves all of a memory store's data.

use k8s_openapi::api::apps::v1::{StatefulSetSpec, StatefulSetUpdateStrategy};
use k8s_openapi::api::core::v1::{
    Container, EmptyDirVolumeSource, PodSpec, PodTemplateSpec, ResourceRequirements, Volume,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::names::Names;
use super::pod;
use crate::api::{AGENT_MEMORY, AGENT_PORT, DesiredState, GRACE, HEALTH_PORT, S3_PORT, STORAGE, TEMPLATE};
use crate::model::Medium;

pub fn set(names: &Names<'_>, wanted: &DesiredState, image: &str) -> StatefulSetSpec {
    let spec = &names.store.spec;
    let mut labels = names.labels(STORAGE);
    labels.extend(spec.pod.labels.clone().unwrap_or_default());
    let metadata = ObjectMeta { labels: Some(labels), annotations: spec.pod.annotations.clone(), ..Default::default() };
    let mut template = PodTemplateSpec { metadata: Some(metadata), spec: Some(pod_spec(names, wanted, image)) };
    // As a JSON value, whose keys are sorted.
    let digest = hex::encode(&Sha256::digest(json!(template).to_string())[..8]);
    template.metadata.get_or_insert_default().annotations.get_or_insert_default().insert(TEMPLATE.into(), digest);

    let claim = pod::claim_template("data", &spec.storage.size, spec.storage.storage_class_name.clone());
    StatefulSetSpec {
        // The operator replaces the pods itself, one at a time.
        update_strategy: Some(StatefulSetUpdateStrategy { type_: Some("OnDelete".into()), ..Default::default() }),
        volume_claim_templates: (wanted.medium == Medium::Disk).then(|| vec![claim]),
        ..pod::set_spec(names, &names.name, STORAGE, template)
    }
}

fn pod_spec(names: &Names<'_>, wanted: &DesiredState, image: &str) -> PodSpec {
    let spec = &names.store.spec;
    let mut volumes = vec![
        pod::secret_volume("tls", &names.with("tls")),
        pod::secret_volume("etcd-tls", &names.etcd_client_secret()),
        pod::secret_volume("keys", &names.s3_secret()),
    ];
    volumes.extend(spec.s3.tls_secret.as_ref().map(|secret| pod::secret_volume("s3-tls", secret)));
    // A pod must start even if this Secret is missing. The status then says that backups are not sent.
    let backup_secret = wanted.backup_to.as_ref().map(|bucket| &bucket.credentials_secret);
    volumes.extend(backup_secret.map(|secret| pod::optional_secret_volume("backup-secret", secret)));
    let container = agent(names, wanted, image, &volumes);
    if wanted.medium == Medium::Memory {
        // The agent stops short of the size, so the kubelet never has cause to evict it.
        let size_limit = Some(Quantity(wanted.volume_size.0.to_string()));
        let memory = EmptyDirVolumeSource { medium: Some("Memory".into()), size_limit };
        volumes.push(Volume { name: "data".into(), empty_dir: Some(memory), ..Default::default() });
    }
    let ours = pod::pod_spec(names, STORAGE, container, volumes);

    let mut affinity = spec.pod.affinity.clone().unwrap_or_default();
    affinity.pod_anti_affinity = affinity.pod_anti_affinity.or_else(|| ours.affinity.clone()?.pod_anti_affinity);
    let mut spread = spec.pod.topology_spread_constraints.clone();
    for constraint in spread.iter_mut().flatten() {
        constraint.label_selector.get_or_insert_with(|| names.label_selector(STORAGE));
    }
    PodSpec {
        affinity: Some(affinity),
        topology_spread_constraints: spread,
        node_selector: spec.pod.node_selector.clone(),
        tolerations: spec.pod.tolerations.clone(),
        termination_grace_period_seconds: Some(GRACE.as_secs() as i64),
        ..ours
    }
}

fn agent(names: &Names<'_>, wanted: &DesiredState, image: &str, secrets: &[Volume]) -> Container {
    let s3 = &names.store.spec.s3;
    let mut args = vec![
        "agent".into(),
        "--volume=/data".into(),
        format!("--size={}", wanted.volume_size.0),
        "--tls=/tls".into(),
        "--etcd-tls=/etcd-tls".into(),
        "--keys=/keys".into(),
        format!("--etcd={}", names.etcd_endpoints().join(",")),
        format!("--etcd-root={}", names.etcd_root()),
    ];
    args.extend(s3.tls_secret.is_some().then(|| "--s3-tls=/s3-tls".into()));
    args.extend(s3.domain.as_ref().map(|domain| format!("--s3-domain={domain}")));
    args.extend(wanted.backup_to.is_some().then(|| "--backup-secret=/backup-secret".into()));
    Container {
        args: Some(args),
        env: Some(vec![
            pod::field_variable("POD_ORDINAL", "metadata.labels['apps.kubernetes.io/pod-index']"),
            pod::field_variable("POD_UID", "metadata.uid"),
            pod::field_variable("POD_IP", "status.podIP"),
            pod::field_variable("NODE_NAME", "spec.nodeName"),
        ]),
        resources: Some(resources(names.store.spec.pod.resources.clone().unwrap_or_default(), wanted)),
        volume_mounts: Some([pod::mount("data")].into_iter().chain(secrets.iter().map(pod::read_only_mount)).collect()),
        ..pod::container("agent", image, [("s3", S3_PORT), ("agent", AGENT_PORT), ("health", HEALTH_PORT)])
    }
}

/// Fills in the resources that the user has said nothing about. Beside a limit of theirs, Kubernetes itself defaults
/// the request to that.
fn resources(mut resources: ResourceRequirements, wanted: &DesiredState) -> ResourceRequirements {
    let is_given =
        |name| [&resources.requests, &resources.limits].into_iter().flatten().any(|all| all.contains_key(name));
    let has_cpu = is_given("cpu");
    let has_memory = is_given("memory");
    if !has_cpu {
        resources.requests.get_or_insert_default().insert("cpu".into(), Quantity("100m".into()));
    }
    if !has_memory {
        let is_in_memory = wanted.medium == Medium::Memory;
        let memory = Quantity((AGENT_MEMORY + if is_in_memory { wanted.volume_size.0 } else { 0 }).to_string());
        resources.requests.get_or_insert_default().insert("memory".into(), memory.clone());
        if is_in_memory {
            resources.limits.get_or_insert_default().insert("memory".into(), memory);
        }
    }
    resources
}
