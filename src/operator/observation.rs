//! Kubernetes' pods and claims as the reconciler sees them, and how they are deleted.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::autoscaling::v2::HorizontalPodAutoscaler;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::api::{DeleteParams, ListParams, Preconditions};
use kube::{Api, Resource, ResourceExt};

use super::nodes::Nodes;
use super::requests::unless_overtaken;
use crate::api::{ElasticStore, TEMPLATE};
use crate::model::Size;
use crate::reconcile::{Claim, ObservedPod};

/// The digest of the template that a StatefulSet gives new pods.
pub fn revision(set: &StatefulSet) -> Option<&String> {
    set.spec.as_ref()?.template.metadata.as_ref()?.annotations.as_ref()?.get(TEMPLATE)
}

fn condition<'a>(pod: &'a core::Pod, name: &str) -> Option<&'a core::PodCondition> {
    pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == name)
}

pub fn pod(pod: &core::Pod, nodes: &Nodes, revision: Option<&String>) -> ObservedPod {
    let node = pod.spec.as_ref().and_then(|spec| spec.node_name.as_ref());
    let mut containers = pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
    let waiting = containers.find_map(|container| {
        let waiting = container.state.as_ref()?.waiting.as_ref()?;
        let last_message =
            container.last_state.as_ref().and_then(|state| state.terminated.as_ref()?.message.as_ref()?.lines().last());
        last_message.map(String::from).or(waiting.message.clone()).or(waiting.reason.clone())
    });
    ObservedPod {
        uid: pod.uid().unwrap_or_default(),
        scheduled: node.is_some(),
        ready: condition(pod, "Ready").is_some_and(|ready| ready.status == "True"),
        terminating: pod.metadata.deletion_timestamp.is_some(),
        outdated: revision.is_some_and(|revision| pod.annotations().get(TEMPLATE) != Some(revision)),
        node: node.and_then(|node| nodes.borrow().as_ref()?.get(node).cloned()).unwrap_or_default(),
        problem: waiting
            .or_else(|| condition(pod, "PodScheduled")?.message.clone())
            .map(|problem| problem.chars().take(400).collect()),
    }
}

/// What a claim asks for: its size and its class.
pub fn request(claim: &PersistentVolumeClaim) -> (Option<Size>, Option<&String>) {
    let spec = claim.spec.as_ref();
    let size = spec.and_then(|spec| spec.resources.as_ref()?.requests.as_ref()?.get("storage")?.0.parse().ok());
    (size, spec.and_then(|spec| spec.storage_class_name.as_ref()))
}

/// A claim is outdated if its StatefulSet would now make another. The spec may say otherwise, if it was refused.
pub fn claim(claim: &PersistentVolumeClaim, set: &StatefulSet) -> Claim {
    let (size, class) = request(claim);
    let template = set.spec.as_ref().and_then(|spec| spec.volume_claim_templates.as_ref()?.first());
    let (wanted_size, wanted_class) = template.map(request).unwrap_or_default();
    Claim {
        uid: claim.uid().unwrap_or_default(),
        bound: claim.spec.as_ref().and_then(|spec| spec.volume_name.as_ref()).is_some_and(|volume| !volume.is_empty()),
        terminating: claim.metadata.deletion_timestamp.is_some(),
        outdated: size.zip(wanted_size).is_some_and(|(size, wanted)| size != wanted)
            || (wanted_class.is_some() && class != wanted_class),
    }
}

/// Deletes the claim only if it is still as it was read.
pub async fn delete_claim(api: &Api<PersistentVolumeClaim>, claim: &PersistentVolumeClaim) -> anyhow::Result<bool> {
    let preconditions = Preconditions { uid: claim.uid(), resource_version: claim.resource_version() };
    unless_overtaken(api.delete(&claim.name_any(), &DeleteParams::default().preconditions(preconditions)).await)
}

/// Whether that very claim exists, and not just one of its name.
pub async fn still_exists(api: &Api<PersistentVolumeClaim>, claim: &PersistentVolumeClaim) -> kube::Result<bool> {
    Ok(api.get_opt(&claim.name_any()).await?.is_some_and(|now| now.uid() == claim.uid()))
}

/// Deletes that very pod. `by_force` does not wait for a kubelet that will never answer.
pub async fn delete_pod(api: &Api<core::Pod>, pod: &core::Pod, by_force: bool) -> anyhow::Result<bool> {
    let mut params = DeleteParams::default().preconditions(Preconditions { uid: pod.uid(), resource_version: None });
    params.grace_period_seconds = by_force.then_some(0);
    unless_overtaken(api.delete(&pod.name_any(), &params).await)
}

/// The name of the HorizontalPodAutoscaler that targets a store.
pub async fn hpa(api: &Api<HorizontalPodAutoscaler>, store: &str) -> kube::Result<Option<String>> {
    // From the API server's cache, since this is asked at every step of a shrink.
    let all = api.list(&ListParams::default().match_any()).await?;
    let is_ours = |hpa: &HorizontalPodAutoscaler| {
        let target = hpa.spec.as_ref().map(|spec| &spec.scale_target_ref);
        target.is_some_and(|target| target.kind == ElasticStore::kind(&()) && target.name == store)
    };
    Ok(all.into_iter().find(is_ours).map(|hpa| hpa.name_any()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::operator::fake_api::FakeApi;

    #[tokio::test]
    async fn o9_a_deletion_that_rests_on_a_stale_read_spares_the_successor() {
        let client = FakeApi::with_only(json!({"metadata": {"uid": "successor"}})).await.client;
        let claims = Api::default_namespaced(client.clone());
        let pods = Api::default_namespaced(client);
        for (uid, is_deleted) in [("stale", false), ("successor", true)] {
            let object = json!({"metadata": {"name": "store-5", "uid": uid}});
            let claim = serde_json::from_value(object.clone()).unwrap();
            assert_eq!(still_exists(&claims, &claim).await.unwrap(), is_deleted);
            assert_eq!(delete_claim(&claims, &claim).await.unwrap(), is_deleted);
            assert_eq!(delete_pod(&pods, &serde_json::from_value(object).unwrap(), false).await.unwrap(), is_deleted);
        }
    }
}
