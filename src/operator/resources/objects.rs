//! All the objects that a store owns, apart from its Secrets.

use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec};
use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, LabelSelectorRequirement};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use serde_json::{Value, json};

use super::etcd::{self, CLIENT_PORT, PEER_PORT};
use super::names::Names;
use super::setup::Setup;
use super::storage;
use crate::api::{CATALOG, DesiredState, RELEASED, S3_PORT, STORAGE};

/// As JSON, to be applied in this order. The storage StatefulSet has no `replicas` here: only the reconciler sets that.
pub fn all(names: &Names<'_>, wanted: &DesiredState, setup: &Setup) -> Vec<Value> {
    let mut objects = vec![
        json!(s3_service(names)),
        json!(storage_budget(names, setup.hears_evictions)),
        stateful_set(names, &names.name, STORAGE, storage::set(names, wanted, setup)),
    ];
    if setup.runs_etcd {
        let name = names.with("etcd");
        objects.push(json!(etcd_service(names)));
        objects.push(json!(budget(names, &name, CATALOG, 1, names.label_selector(CATALOG))));
        objects.push(stateful_set(names, &name, CATALOG, etcd::set(names, wanted, setup)));
    }
    objects
}

fn port(name: &str, port: u16) -> ServicePort {
    ServicePort { name: Some(name.into()), port: port.into(), ..Default::default() }
}

pub fn s3_service(names: &Names<'_>) -> Service {
    let s3 = ServicePort { target_port: Some(IntOrString::String("s3".into())), ..port("s3", S3_PORT) };
    let spec = ServiceSpec { selector: Some(names.labels(STORAGE)), ports: Some(vec![s3]), ..Default::default() };
    Service { metadata: names.metadata(&names.name, STORAGE), spec: Some(spec), status: None }
}

/// It gives each member a name in DNS, which they need before any is ready.
fn etcd_service(names: &Names<'_>) -> Service {
    let spec = ServiceSpec {
        cluster_ip: Some("None".into()),
        publish_not_ready_addresses: Some(true),
        selector: Some(names.labels(CATALOG)),
        ports: Some(vec![port("client", CLIENT_PORT), port("peer", PEER_PORT)]),
        ..Default::default()
    };
    Service { metadata: names.metadata(&names.with("etcd"), CATALOG), spec: Some(spec), status: None }
}

/// No storage pod may be evicted until the operator lets it go. The webhook sees to that if there is one, and the budget
/// then allows one eviction, so that node autoscalers and upgrades ask for it.
fn storage_budget(names: &Names<'_>, hears_evictions: bool) -> PodDisruptionBudget {
    let unreleased = LabelSelectorRequirement { key: RELEASED.into(), operator: "DoesNotExist".into(), values: None };
    let selector = LabelSelector { match_expressions: Some(vec![unreleased]), ..names.label_selector(STORAGE) };
    budget(names, &names.name, STORAGE, hears_evictions.into(), selector)
}

fn budget(names: &Names<'_>, name: &str, component: &str, most: i32, selector: LabelSelector) -> PodDisruptionBudget {
    let spec = PodDisruptionBudgetSpec {
        max_unavailable: Some(IntOrString::Int(most)),
        selector: Some(selector),
        ..Default::default()
    };
    PodDisruptionBudget { metadata: names.metadata(name, component), spec: Some(spec), status: None }
}

fn stateful_set(names: &Names<'_>, name: &str, component: &str, spec: StatefulSetSpec) -> Value {
    let mut set = json!(StatefulSet { metadata: names.metadata(name, component), spec: Some(spec), status: None });
    // A claim template may never change, so it is sent just as the first release sent it: without a type.
    if let Some(Value::Object(claim)) = set.pointer_mut("/spec/volumeClaimTemplates/0") {
        claim.remove("apiVersion");
        claim.remove("kind");
    }
    set
}
