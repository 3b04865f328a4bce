//! The Kubernetes objects of a few stores, in full. A pod's template is hashed, so any change to it restarts
//! every pod at the next upgrade, and moves all of a memory store's data.

use expectorate::assert_contents;
use serde_json::{Value, json};

use super::resources::{Images, Names, PodDefaults, Setup, all};
use crate::api::ElasticStore;

fn setup() -> Setup {
    let images = Images { agent: "elasticstore:1".into(), etcd: "etcd:3".into() };
    Setup { etcd_credentials: "a-digest".into(), ..Setup::new(PodDefaults { images, omits_user: false }) }
}

/// For a store that the first release created.
fn assert_objects(name: &str, spec: Value) {
    assert_objects_with(name, spec, Setup { has_first_defaults: true, ..setup() });
}

fn assert_objects_with(name: &str, spec: Value, setup: Setup) {
    let runs_etcd = spec["catalog"]["external"].is_null();
    let objects = objects(&store(name, spec), &Setup { runs_etcd, ..setup });
    assert_contents(format!("tests/golden/objects/{name}.json"), &format!("{:#}\n", json!(objects)));
}

fn objects(store: &ElasticStore, setup: &Setup) -> Vec<Value> {
    all(&Names::of(store), &store.spec.wanted().unwrap(), setup)
}

fn store(name: &str, spec: Value) -> ElasticStore {
    let store = json!({
        "apiVersion": "elasticstore.dev/v1alpha1",
        "kind": "ElasticStore",
        "metadata": {"name": name, "namespace": "team", "uid": "a-uid"},
        "spec": spec,
    });
    serde_json::from_value(store).unwrap()
}

#[test]
fn a_disk_store_with_the_defaults() {
    assert_objects("disk", json!({"replicas": 6, "storage": {"size": "100Gi"}}));
}

#[test]
fn a_memory_store_with_the_defaults() {
    assert_objects("memory", json!({"replicas": 3, "storage": {"medium": "Memory", "size": 1 << 30}}));
}

#[test]
fn a_memory_store_with_its_own_request_and_an_external_catalog() {
    let spec = json!({
        "replicas": 3,
        "storage": {"medium": "Memory", "size": "1Gi"},
        "catalog": {"external": {"endpoints": ["https://a:2379", "https://b:2379"], "secret": "etcd-client"}},
        "pod": {"resources": {"requests": {"memory": "2Gi"}, "limits": {"cpu": 2}}, "annotations": {}},
    });
    assert_objects("external", spec);
}

#[test]
fn a_disk_store_with_every_setting() {
    let in_rack = json!({"matchExpressions": [{"key": "rack", "operator": "In", "values": ["a"]}]});
    let spec = json!({
        "replicas": 6,
        "storage": {"size": "4Ti", "storageClassName": "local-nvme"},
        "catalog": {"size": "20Gi", "storageClassName": "ssd"},
        "s3": {"credentialsSecret": "keys", "tlsSecret": "certificate", "domain": "s3.example.com", "signatureV2": false},
        "pod": {
            "image": "mine:2",
            "resources": {"requests": {"cpu": "500m"}, "limits": {"memory": "1Gi"}},
            "nodeSelector": {"disks": "nvme"},
            "tolerations": [{"key": "storage", "operator": "Exists"}],
            "affinity": {
                "nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [in_rack]}},
                "podAntiAffinity": {},
            },
            "topologySpreadConstraints": [
                {"maxSkew": 1, "topologyKey": "rack", "whenUnsatisfiable": "ScheduleAnyway"},
                {"maxSkew": 2, "topologyKey": "room", "whenUnsatisfiable": "DoNotSchedule", "labelSelector": in_rack},
            ],
            "labels": {"team": "data"},
            "annotations": {"example.com/note": "kept"},
            "priorityClassName": "high",
            "imagePullSecrets": [{"name": "registry"}],
        },
    });
    assert_objects("custom", spec);
}

#[test]
fn a_store_that_sends_its_backups_to_a_bucket() {
    let bucket =
        json!({"endpoint": "https://s3.example.com", "remoteBucket": "safe", "credentialsSecret": "safe-keys"});
    let catalog = json!({"external": {"endpoints": ["https://a:2379"], "secret": "etcd-client"}});
    let spec = json!({"replicas": 3, "storage": {"size": "1Gi"}, "catalog": catalog, "repair": {"backupTo": bucket}});
    assert_objects("offsite", spec);
}

#[test]
fn a_new_disk_store_whose_evictions_are_heard() {
    assert_objects_with("new", json!({"storage": {"size": "100Gi"}}), Setup { hears_evictions: true, ..setup() });
}

#[test]
fn a_stopped_store_on_openshift_with_settings_for_its_catalog() {
    let pod =
        json!({"nodeSelector": {"pool": "steady"}, "resources": {"limits": {"memory": "4Gi"}}, "labels": {"a": "b"}});
    let storage = json!({"size": "1Gi", "claimAnnotations": {"example.com/ephemeral": "true"}});
    let spec = json!({"replicas": 0, "storage": storage, "catalog": {"pod": pod}, "pod": {"terminationGracePeriodSeconds": 20}});
    let defaults = PodDefaults { omits_user: true, ..setup().defaults };
    assert_objects_with("stopped", spec, Setup { defaults, stops_catalog: true, ..setup() });
}

#[test]
fn postgres_changes_no_storage_pod_and_needs_no_etcd() {
    let on_etcd = store("a", json!({"storage": {"size": "1Gi"}}));
    let on_postgres = store("a", json!({"storage": {"size": "1Gi"}, "catalog": {"postgres": {"secret": "db-app"}}}));
    let with_etcd = Setup { runs_etcd: true, ..setup() };
    let before = objects(&on_etcd, &with_etcd);
    assert_eq!(objects(&on_postgres, &with_etcd), before);
    let for_storage = Vec::from_iter(before.into_iter().filter(|object| object["metadata"]["name"] == "a"));
    assert_eq!(objects(&on_postgres, &setup()), for_storage);
}

#[test]
fn each_store_has_a_schema_of_its_own_which_only_a_disk_store_finds_again() {
    let schema = |namespace: &str, name: &str, medium: &str, uid: &str| {
        let mut store = store(name, json!({"storage": {"size": "1Gi", "medium": medium}}));
        (store.metadata.namespace, store.metadata.uid) = (Some(namespace.into()), Some(uid.into()));
        Names::of(&store).postgres_schema()
    };
    // A release that gave another name would lose every store's catalog.
    assert_eq!(schema("team", "my-data", "Disk", "1"), "elasticstore_team_my_data_7380a6c72b9620e5");
    assert_eq!(schema("team", "a", "Disk", "1"), schema("team", "a", "Disk", "2"));
    assert_ne!(schema("team", "a", "Memory", "1"), schema("team", "a", "Memory", "2"));
    assert_ne!(schema("a-b", "c", "Disk", "1"), schema("a", "b-c", "Disk", "1"));
    let [first, second] = ["a", "b"].map(|end| schema(&"n".repeat(63), &("s".repeat(46) + end), "Disk", "1"));
    assert!(first != second && first.len() == 63, "{first}");
}
