//! The Kubernetes objects of a store, as pure functions of its spec.

use kube::ResourceExt;
use kube::api::ObjectMeta;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::api::{
    AGENT_MEMORY, AGENT_PORT, CATALOG, CREDENTIALS, DesiredState, ElasticStore, GRACE, HEALTH_PORT, RELEASED, S3_PORT,
    STORAGE, TEMPLATE,
};
use crate::model::Medium;

pub const ETCD_MEMBERS: u32 = 3;
const USER: u32 = 65532;

/// The names that follow from a store's.
pub struct Names<'a> {
    pub store: &'a ElasticStore,
    pub name: String,
    pub namespace: String,
}

impl<'a> Names<'a> {
    pub fn of(store: &'a ElasticStore) -> Self {
        Self { store, name: store.name_any(), namespace: store.namespace().unwrap_or_default() }
    }

    pub fn with(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.name)
    }

    pub fn labels(&self, component: &str) -> Value {
        json!({"app.kubernetes.io/name": "elasticstore", "app.kubernetes.io/instance": self.name, "app.kubernetes.io/component": component})
    }

    pub fn selector(&self) -> String {
        self.selector_of(STORAGE)
    }

    pub fn selector_of(&self, component: &str) -> String {
        format!(
            "app.kubernetes.io/name=elasticstore,app.kubernetes.io/instance={},app.kubernetes.io/component={component}",
            self.name
        )
    }

    pub fn etcd_hosts(&self) -> Vec<String> {
        let etcd = self.with("etcd");
        let namespace = &self.namespace;
        (0..ETCD_MEMBERS).map(|member| format!("{etcd}-{member}.{etcd}.{namespace}.svc")).collect()
    }

    pub fn etcd_endpoints(&self) -> Vec<String> {
        let own = || self.etcd_hosts().iter().map(|host| format!("https://{host}:2379")).collect();
        self.store.spec.catalog.external.as_ref().map_or_else(own, |external| external.endpoints.clone())
    }

    pub fn etcd_client_secret(&self) -> String {
        self.store.spec.catalog.external.as_ref().map_or_else(|| self.with("tls"), |external| external.secret.clone())
    }

    /// A disk store that is applied again finds its catalog again. A memory store must not, since
    /// its data went with its pods.
    pub fn etcd_root(&self) -> String {
        let spec = &self.store.spec;
        let outlives_data = spec.storage.medium == Medium::Memory && spec.catalog.external.is_some();
        let suffix = self.store.uid().filter(|_| outlives_data).map(|uid| format!(".{uid}")).unwrap_or_default();
        format!("/elasticstore/{}/{}{suffix}/", self.namespace, self.name)
    }

    pub fn s3_secret(&self) -> String {
        self.store.spec.s3.credentials_secret.clone().unwrap_or_else(|| self.with("s3"))
    }

    pub fn metadata(&self, name: &str, component: &str) -> Value {
        let store = self.store;
        let owner = json!({"apiVersion": store.api_version, "kind": store.kind, "name": self.name, "uid": store.uid(), "controller": true, "blockOwnerDeletion": true});
        json!({"name": name, "namespace": self.namespace, "labels": self.labels(component), "ownerReferences": [owner]})
    }

    fn object(&self, (api_version, kind): (&str, &str), name: &str, component: &str, spec: Value) -> Value {
        without_nulls(
            json!({"apiVersion": api_version, "kind": kind, "metadata": self.metadata(name, component), "spec": spec}),
        )
    }
}

/// The number that follows `prefix` in the name of a pod or claim.
pub fn ordinal(meta: &ObjectMeta, prefix: &str) -> Option<u32> {
    meta.name.as_ref()?.strip_prefix(prefix)?.parse().ok()
}

const SERVICE: (&str, &str) = ("v1", "Service");
const STATEFUL_SET: (&str, &str) = ("apps/v1", "StatefulSet");
const BUDGET: (&str, &str) = ("policy/v1", "PodDisruptionBudget");

/// The storage StatefulSet has no `replicas` here: only the reconciler sets that.
pub fn all(names: &Names<'_>, wanted: &DesiredState, images: &Images, etcd_credentials: &str) -> Vec<Value> {
    let name = &names.name;
    let etcd = &names.with("etcd");
    let budget =
        |component, most: u32| json!({"maxUnavailable": most, "selector": {"matchLabels": names.labels(component)}});
    let s3 = json!({"selector": names.labels(STORAGE), "ports": [{"name": "s3", "port": S3_PORT, "targetPort": "s3"}]});
    // No storage pod may be evicted until the operator has moved its data.
    let mut held = budget(STORAGE, 0);
    held["selector"]["matchExpressions"] = json!([{"key": RELEASED, "operator": "DoesNotExist"}]);
    let image = names.store.spec.pod.image.as_ref().unwrap_or(&images.agent);
    let mut objects = vec![
        names.object(SERVICE, name, STORAGE, s3),
        names.object(BUDGET, name, STORAGE, held),
        names.object(STATEFUL_SET, name, STORAGE, storage_set(names, wanted, image)),
    ];
    if names.store.spec.catalog.external.is_none() {
        let ports = json!([{"name": "client", "port": 2379}, {"name": "peer", "port": 2380}]);
        let members = json!({"clusterIP": "None", "publishNotReadyAddresses": true, "selector": names.labels(CATALOG), "ports": ports});
        objects.push(names.object(SERVICE, etcd, CATALOG, members));
        objects.push(names.object(BUDGET, etcd, CATALOG, budget(CATALOG, 1)));
        let mut set = etcd_set(names, wanted, &images.etcd);
        // etcd reads what it trusts only when it starts.
        set["template"]["metadata"]["annotations"] = json!({CREDENTIALS: etcd_credentials});
        objects.push(names.object(STATEFUL_SET, etcd, CATALOG, set));
    }
    objects
}

fn storage_set(names: &Names<'_>, wanted: &DesiredState, image: &str) -> Value {
    let spec = &names.store.spec;
    let size = wanted.volume_size.0;
    let is_disk = wanted.medium == Medium::Disk;
    let mut resources = json!(spec.pod.resources.clone().unwrap_or_default());
    let mut default = |kind: &str, resource: &str, amount: String| {
        // Beside a limit of the user's, Kubernetes defaults the request to that.
        if resources[kind][resource].is_null() && resources["limits"][resource].is_null() {
            resources[kind][resource] = amount.into();
        }
    };
    let memory = (AGENT_MEMORY + if is_disk { 0 } else { size }).to_string();
    default("requests", "cpu", "100m".into());
    default("requests", "memory", memory.clone());
    if !is_disk
        && spec
            .pod
            .resources
            .as_ref()
            .is_none_or(|own| own.requests.as_ref().is_none_or(|requests| !requests.contains_key("memory")))
    {
        default("limits", "memory", memory);
    }
    let mut container = json!({
        "name": "agent",
        "image": image,
        "args": [
            "agent", "--volume=/data", format!("--size={size}"), "--tls=/tls", "--etcd-tls=/etcd-tls", "--keys=/keys",
            format!("--etcd={}", names.etcd_endpoints().join(",")), format!("--etcd-root={}", names.etcd_root()),
        ],
        "env": [
            field("POD_ORDINAL", "metadata.labels['apps.kubernetes.io/pod-index']"), field("POD_UID", "metadata.uid"),
            field("POD_IP", "status.podIP"), field("NODE_NAME", "spec.nodeName"),
        ],
        "ports": [{"name": "s3", "containerPort": S3_PORT}, {"name": "agent", "containerPort": AGENT_PORT}, {"name": "health", "containerPort": HEALTH_PORT}],
        "resources": resources,
        "volumeMounts": [
            {"name": "data", "mountPath": "/data"},
            {"name": "tls", "mountPath": "/tls", "readOnly": true},
            {"name": "etcd-tls", "mountPath": "/etcd-tls", "readOnly": true},
            {"name": "keys", "mountPath": "/keys", "readOnly": true},
        ],
    });
    let mut volumes = vec![
        secret("tls", &names.with("tls")),
        secret("etcd-tls", &names.etcd_client_secret()),
        secret("keys", &names.s3_secret()),
    ];
    let mut add =
        |list: &str, item| container[list].as_array_mut().into_iter().for_each(|list| list.push(Value::clone(&item)));
    if let Some(name) = &spec.s3.tls_secret {
        add("args", json!("--s3-tls=/s3-tls"));
        add("volumeMounts", json!({"name": "s3-tls", "mountPath": "/s3-tls", "readOnly": true}));
        volumes.push(secret("s3-tls", name));
    }
    if let Some(domain) = &spec.s3.domain {
        add("args", json!(format!("--s3-domain={domain}")));
    }
    // The agent stops short of the size, so the kubelet never has cause to evict it.
    volumes.extend(
        (!is_disk).then(|| json!({"name": "data", "emptyDir": {"medium": "Memory", "sizeLimit": size.to_string()}})),
    );
    let mut set = stateful_set(names, &names.name, STORAGE, container, volumes);
    customise(&mut set["template"], names);
    set["template"]["spec"]["terminationGracePeriodSeconds"] = GRACE.as_secs().into();
    let digest = Sha256::digest(without_nulls(set["template"].clone()).to_string());
    set["template"]["metadata"]["annotations"][TEMPLATE] = hex::encode(&digest[..8]).into();
    set["updateStrategy"] = json!({"type": "OnDelete"});
    set["volumeClaimTemplates"] =
        json!(is_disk.then(|| claim("data", json!(spec.storage.size), &spec.storage.storage_class_name)));
    set
}

fn customise(template: &mut Value, names: &Names<'_>) {
    let pod = &names.store.spec.pod;
    for (label, value) in pod.labels.iter().flatten() {
        template["metadata"]["labels"][label] = value.as_str().into();
    }
    template["metadata"]["annotations"] = json!(pod.annotations);
    for (kind, terms) in json!(pod.affinity).as_object().into_iter().flatten() {
        template["spec"]["affinity"][kind] = terms.clone();
    }
    let mut spread = json!(pod.topology_spread_constraints);
    for constraint in spread.as_array_mut().into_iter().flatten().filter(|each| each["labelSelector"].is_null()) {
        constraint["labelSelector"] = json!({"matchLabels": names.labels(STORAGE)});
    }
    template["spec"]["topologySpreadConstraints"] = spread;
    template["spec"]["nodeSelector"] = json!(pod.node_selector);
    template["spec"]["tolerations"] = json!(pod.tolerations);
}

fn etcd_set(names: &Names<'_>, wanted: &DesiredState, image: &str) -> Value {
    let name = names.with("etcd");
    let catalog = &names.store.spec.catalog;
    let members =
        names.etcd_hosts().into_iter().enumerate().map(|(member, host)| format!("{name}-{member}=https://{host}:2380"));
    let host = format!("$(POD_NAME).{name}.{}.svc", names.namespace);
    // Room for the write-ahead log, and for a second copy of the database while it is defragmented.
    let quota = ((wanted.catalog_size.0 - (512 << 20)) / 2).min(8 << 30);
    let container = json!({
        "name": "etcd",
        "image": image,
        "command": [
            "etcd", "--name=$(POD_NAME)", "--data-dir=/catalog/etcd", "--log-level=warn",
            format!("--initial-cluster={}", members.collect::<Vec<_>>().join(",")), format!("--initial-cluster-token={}", names.name),
            format!("--initial-advertise-peer-urls=https://{host}:2380"), format!("--advertise-client-urls=https://{host}:2379"),
            "--listen-peer-urls=https://0.0.0.0:2380", "--listen-client-urls=https://0.0.0.0:2379",
            format!("--listen-metrics-urls=http://0.0.0.0:{HEALTH_PORT}"),
            "--client-cert-auth", "--trusted-ca-file=/tls/ca.crt", "--cert-file=/tls/tls.crt", "--key-file=/tls/tls.key",
            "--peer-client-cert-auth", "--peer-trusted-ca-file=/tls/ca.crt", "--peer-cert-file=/tls/tls.crt", "--peer-key-file=/tls/tls.key",
            // Members know each other by this name; a pod's address may not be in DNS yet.
            "--peer-skip-client-san-verification", "--peer-cert-allowed-cn=etcd",
            format!("--quota-backend-bytes={quota}"), "--auto-compaction-mode=revision", "--auto-compaction-retention=1000",
        ],
        "env": [
            field("POD_NAME", "metadata.name"),
            {"name": "ETCD_INITIAL_CLUSTER_STATE", "valueFrom": {"configMapKeyRef": {"name": name, "key": "state", "optional": true}}},
        ],
        "ports": [{"name": "client", "containerPort": 2379}, {"name": "peer", "containerPort": 2380}, {"name": "health", "containerPort": HEALTH_PORT}],
        "resources": {"requests": {"cpu": "100m", "memory": "256Mi"}},
        "volumeMounts": [{"name": "catalog", "mountPath": "/catalog"}, {"name": "tls", "mountPath": "/tls", "readOnly": true}],
    });
    let mut set = stateful_set(names, &name, CATALOG, container, vec![secret("tls", &names.with("etcd-tls"))]);
    set["replicas"] = ETCD_MEMBERS.into();
    set["volumeClaimTemplates"] = claim("catalog", json!(catalog.size), &catalog.storage_class_name);
    if wanted.medium == Medium::Memory {
        // The catalog of a memory store describes nothing once the store is deleted.
        set["persistentVolumeClaimRetentionPolicy"]["whenDeleted"] = "Delete".into();
    }
    set
}

fn stateful_set(names: &Names<'_>, name: &str, component: &str, mut container: Value, volumes: Vec<Value>) -> Value {
    let labels = names.labels(component);
    let probe = |path, period, failures| json!({"httpGet": {"path": path, "port": "health"}, "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures});
    container["readinessProbe"] = probe("/readyz", 2, 3);
    container["livenessProbe"] = probe("/livez", 20, 9);
    container["terminationMessagePolicy"] = "FallbackToLogsOnError".into();
    container["securityContext"] =
        json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}});
    let apart = |key, weight| json!({"weight": weight, "podAffinityTerm": {"topologyKey": key, "labelSelector": {"matchLabels": labels}}});
    json!({
        "serviceName": name,
        "podManagementPolicy": "Parallel",
        "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
        "selector": {"matchLabels": labels},
        "template": {
            "metadata": {"labels": labels},
            "spec": {
                "automountServiceAccountToken": false,
                "enableServiceLinks": false,
                "priorityClassName": names.store.spec.pod.priority_class_name,
                "imagePullSecrets": names.store.spec.pod.image_pull_secrets,
                "securityContext": {
                    "runAsNonRoot": true, "runAsUser": USER, "runAsGroup": USER, "fsGroup": USER,
                    "fsGroupChangePolicy": "OnRootMismatch", "seccompProfile": {"type": "RuntimeDefault"},
                },
                "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [
                    apart("kubernetes.io/hostname", 100), apart("topology.kubernetes.io/zone", 50),
                ]}},
                "containers": [container],
                "volumes": volumes,
            },
        },
    })
}

fn field(name: &str, path: &str) -> Value {
    json!({"name": name, "valueFrom": {"fieldRef": {"apiVersion": "v1", "fieldPath": path}}})
}

fn secret(name: &str, secret: &str) -> Value {
    json!({"name": name, "secret": {"secretName": secret, "defaultMode": 0o440}})
}

fn claim(name: &str, size: Value, class: &Option<String>) -> Value {
    let spec = json!({"accessModes": ["ReadWriteOnce"], "storageClassName": class, "resources": {"requests": {"storage": size}}});
    json!([{"metadata": {"name": name}, "spec": spec}])
}

fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(key, value)| (key, without_nulls(value)))
            .collect(),
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        other => other,
    }
}

#[derive(Clone)]
pub struct Images {
    pub agent: String,
    pub etcd: String,
}
