//! The StatefulSet of the storage pods.
//!
//! Its pod template is hashed. Any change to it restarts every pod, and moves all of a memory store's data.

use k8s_openapi::api::apps::v1::{StatefulSetSpec, StatefulSetUpdateStrategy};
use k8s_openapi::api::core::v1::{
    Container, EmptyDirVolumeSource, EnvVar, PodSpec, PodTemplateSpec, ResourceRequirements, Volume,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::etcd::CLIENT_PORT;
use super::names::Names;
use super::pod;
use super::setup::Setup;
use crate::api::{
    AGENT_MEMORY, AGENT_PORT, DEFAULTS, DesiredState, GRACE, GRACE_VARIABLE, HEALTH_PORT, PLACEMENT,
    POSTGRES_LOGIN_VARIABLE, S3_PORT, STORAGE, TEAM_KEYS_VARIABLE, TEMPLATE,
};
use crate::model::Medium;

/// A disk pod only finishes its requests. Karpenter takes this time off a node's deadline.
const DISK_GRACE_SECONDS: u64 = 60;

pub fn set(names: &Names<'_>, wanted: &DesiredState, setup: &Setup) -> StatefulSetSpec {
    let spec = &names.store.spec;
    let mut labels = names.labels(STORAGE);
    labels.extend(spec.pod.labels.clone().unwrap_or_default());
    let metadata = ObjectMeta { labels: Some(labels), annotations: spec.pod.annotations.clone(), ..Default::default() };
    let mut template = PodTemplateSpec { metadata: Some(metadata), spec: Some(pod_spec(names, wanted, setup)) };
    let digest = digest(json!(template));
    add_unhashed(&mut template, names, setup);
    template.metadata.get_or_insert_default().annotations.get_or_insert_default().insert(TEMPLATE.into(), digest);

    let mut claim = pod::claim_template("data", &spec.storage.size, spec.storage.storage_class_name.clone());
    claim.metadata.annotations.clone_from(&spec.storage.claim_annotations);
    StatefulSetSpec {
        // The operator replaces the pods itself, one at a time.
        update_strategy: Some(StatefulSetUpdateStrategy { type_: Some("OnDelete".into()), ..Default::default() }),
        volume_claim_templates: (wanted.medium == Medium::Disk).then(|| vec![claim]),
        ..pod::set_spec(names, &names.name, STORAGE, template)
    }
}

/// Of a JSON value, whose keys are sorted.
fn digest(value: Value) -> String {
    hex::encode(&Sha256::digest(value.to_string())[..8])
}

/// What new pods get, and no running pod is restarted for.
fn add_unhashed(template: &mut PodTemplateSpec, names: &Names<'_>, setup: &Setup) {
    let pod = template.spec.get_or_insert_default();
    // A pod must start even if the user's Secret is missing, so that its copies count.
    for volume in pod.volumes.iter_mut().flatten().filter(|volume| ["keys", "s3-tls"].contains(&&*volume.name)) {
        volume.secret.get_or_insert_default().optional = Some(true);
    }
    // Every store has these, so that neither its first BucketAccess nor a move to PostgreSQL restarts anything. An older
    // agent ignores the variables.
    for (volume, secret, variable) in [
        ("team-keys", names.team_keys_secret(), TEAM_KEYS_VARIABLE),
        ("postgres-login", names.postgres_login_secret(), POSTGRES_LOGIN_VARIABLE),
    ] {
        let volume = pod::optional_secret_volume(volume, &secret);
        for agent in &mut pod.containers {
            let mount = pod::read_only_mount(&volume);
            let variable = EnvVar { name: variable.into(), value: Some(mount.mount_path.clone()), value_from: None };
            agent.env.get_or_insert_default().push(variable);
            agent.volume_mounts.get_or_insert_default().push(mount);
        }
        pod.volumes.get_or_insert_default().push(volume);
    }
    let resources = pod.containers.first().map(|agent| &agent.resources);
    let placement =
        json!([pod.node_selector, pod.affinity, pod.tolerations, pod.topology_spread_constraints, resources]);
    let annotations = template.metadata.get_or_insert_default().annotations.get_or_insert_default();
    annotations.insert(PLACEMENT.into(), digest(placement));
    annotations.extend((!setup.has_first_defaults).then(|| (DEFAULTS.into(), "2".into())));
    // Agents and etcd have their own mutual TLS, which a sidecar of Istio's would refuse.
    for (direction, ports) in [("In", AGENT_PORT.to_string()), ("Out", format!("{AGENT_PORT},{CLIENT_PORT}"))] {
        annotations.entry(format!("traffic.sidecar.istio.io/exclude{direction}boundPorts")).or_insert(ports);
    }
}

fn grace_seconds(names: &Names<'_>, wanted: &DesiredState, setup: &Setup) -> u64 {
    let is_short = wanted.medium == Medium::Disk && !setup.has_first_defaults;
    let default = if is_short { DISK_GRACE_SECONDS } else { GRACE.as_secs() };
    names.store.spec.pod.termination_grace_period_seconds.map_or(default, Into::into)
}

fn pod_spec(names: &Names<'_>, wanted: &DesiredState, setup: &Setup) -> PodSpec {
    let spec = &names.store.spec;
    let image = spec.pod.image.as_ref().unwrap_or(&setup.defaults.images.agent);
    let grace = grace_seconds(names, wanted, setup);
    let mut volumes = vec![
        pod::secret_volume("tls", &names.with("tls")),
        pod::secret_volume("etcd-tls", &names.etcd_client_secret()),
        pod::secret_volume("keys", &names.s3_secret()),
    ];
    volumes.extend(spec.s3.tls_secret.as_ref().map(|secret| pod::secret_volume("s3-tls", secret)));
    // A pod must start even if this Secret is missing. The status then says that backups are not sent.
    let backup_secret = wanted.backup_to.as_ref().map(|bucket| &bucket.credentials_secret);
    volumes.extend(backup_secret.map(|secret| pod::optional_secret_volume("backup-secret", secret)));
    let mut container = agent(names, wanted, image, &volumes);
    // A variable, since an agent of the first release would refuse a flag that it does not know.
    let variable = EnvVar { name: GRACE_VARIABLE.into(), value: Some(grace.to_string()), value_from: None };
    container.env.get_or_insert_default().extend((grace != GRACE.as_secs()).then_some(variable));
    if wanted.medium == Medium::Memory {
        // The agent stops short of the size, so the kubelet never has cause to evict it.
        let size_limit = Some(Quantity(wanted.volume_size.0.to_string()));
        let memory = EmptyDirVolumeSource { medium: Some("Memory".into()), size_limit };
        volumes.push(Volume { name: "data".into(), empty_dir: Some(memory), ..Default::default() });
    }
    PodSpec {
        affinity: Some(pod::affinity(names, STORAGE, spec.pod.affinity.clone())),
        topology_spread_constraints: pod::spread(names, STORAGE, spec.pod.topology_spread_constraints.clone()),
        node_selector: spec.pod.node_selector.clone(),
        tolerations: spec.pod.tolerations.clone(),
        termination_grace_period_seconds: Some(grace as i64),
        ..pod::pod_spec(names, setup, container, volumes)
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
        // A store on PostgreSQL has these too, so that removing its etcd changes no pod.
        format!("--etcd={}", names.etcd_endpoints().join(",")),
        format!("--etcd-root={}", names.etcd_root()),
    ];
    args.extend(s3.tls_secret.is_some().then(|| "--s3-tls=/s3-tls".into()));
    args.extend((s3.tls_secret.is_some() && s3.allow_http == Some(true)).then(|| "--s3-allow-http".into()));
    args.extend(s3.domain.as_ref().map(|domain| format!("--s3-domain={domain}")));
    args.extend((s3.signature_v2 == Some(false)).then(|| "--s3-refuse-signature-v2".into()));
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

/// Fills in the resources that the user has said nothing about.
fn resources(mut resources: ResourceRequirements, wanted: &DesiredState) -> ResourceRequirements {
    pod::request_by_default(&mut resources, "cpu", "100m");
    let is_in_memory = wanted.medium == Medium::Memory;
    let memory = (AGENT_MEMORY + if is_in_memory { wanted.volume_size.0 } else { 0 }).to_string();
    if pod::request_by_default(&mut resources, "memory", &memory) && is_in_memory {
        resources.limits.get_or_insert_default().insert("memory".into(), Quantity(memory));
    }
    resources
}
