//! Kubernetes' pods and claims as the reconciler sees them, and how they are deleted.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::autoscaling::v2::HorizontalPodAutoscaler;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PodTemplateSpec};
use kube::api::{DeleteParams, ListParams, Preconditions};
use kube::{Api, Resource, ResourceExt};

use super::eviction_note::EvictionNote;
use super::nodes::NodeMap;
use super::requests::unless_overtaken;
use crate::api::{ElasticStore, PLACEMENT, RELEASED, TEMPLATE};
use crate::model::Size;
use crate::reconcile::{Claim, ObservedPod};

/// The reasons for waiting that every pod has for a moment.
const STARTING: [&str; 2] = ["ContainerCreating", "PodInitializing"];

/// The template that a StatefulSet gives new pods.
pub fn template(set: &StatefulSet) -> Option<&PodTemplateSpec> {
    set.spec.as_ref().map(|spec| &spec.template)
}

pub fn template_annotation<'a>(template: &'a PodTemplateSpec, key: &str) -> Option<&'a String> {
    template.metadata.as_ref()?.annotations.as_ref()?.get(key)
}

pub fn size(set: &StatefulSet) -> u32 {
    set.spec.as_ref().and_then(|spec| spec.replicas).unwrap_or(0).max(0) as u32
}

/// Kubernetes' own words, cut to what a status can hold.
pub fn brief(problem: &str) -> String {
    problem.chars().take(400).collect()
}

fn condition<'a>(pod: &'a core::Pod, name: &str) -> Option<&'a core::PodCondition> {
    pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == name)
}

/// With no `template`, it is not compared with any.
pub fn pod(pod: &core::Pod, nodes: &NodeMap, template: Option<&PodTemplateSpec>) -> ObservedPod {
    let node_name = pod.spec.as_ref().and_then(|spec| spec.node_name.as_ref());
    let node = node_name.and_then(|name| nodes.get(name));
    let state = node.map(|node| node.state.clone()).unwrap_or_default();
    let mut containers = pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
    let waiting = containers.find_map(|container| {
        let waiting = container.state.as_ref()?.waiting.as_ref()?;
        let last_message =
            container.last_state.as_ref().and_then(|state| state.terminated.as_ref()?.message.as_ref()?.lines().last());
        let reason = waiting.reason.clone().filter(|reason| !STARTING.contains(&reason.as_str()));
        last_message.map(String::from).or(waiting.message.clone()).or(reason)
    });
    let differs = |key| {
        template
            .and_then(|template| template_annotation(template, key))
            .is_some_and(|now| pod.annotations().get(key) != Some(now))
    };
    let wanted = template.and_then(|template| template.spec.as_ref());
    let image = |spec: Option<&core::PodSpec>| spec.and_then(|spec| spec.containers.first()?.image.clone());
    let has_other_image = image(pod.spec.as_ref()) != image(wanted);
    ObservedPod {
        uid: pod.uid().unwrap_or_default(),
        scheduled: node_name.is_some(),
        ready: condition(pod, "Ready").is_some_and(|ready| ready.status == "True"),
        terminating: pod.metadata.deletion_timestamp.is_some(),
        outdated: differs(TEMPLATE),
        // The first release did not note it. Of the changes to such a pod, only an upgrade is taken to keep its place.
        needs_other_place: differs(PLACEMENT) && (pod.annotations().contains_key(PLACEMENT) || !has_other_image),
        is_misplaced: node.zip(wanted).is_some_and(|(node, wanted)| !node.is_selected_by(wanted)),
        eviction_asked: EvictionNote::on(pod).and_then(|note| note.age(&state)),
        is_evictable: pod.labels().contains_key(RELEASED),
        node: state,
        problem: waiting.or_else(|| condition(pod, "PodScheduled")?.message.clone()).as_deref().map(brief),
    }
}

/// What a claim asks for: its size and its class.
pub fn request(claim: &PersistentVolumeClaim) -> (Option<Size>, Option<&String>) {
    let spec = claim.spec.as_ref();
    let size = spec.and_then(|spec| spec.resources.as_ref()?.requests.as_ref()?.get("storage")?.0.parse().ok());
    (size, spec.and_then(|spec| spec.storage_class_name.as_ref()))
}

/// What a claim has. `None` until it is bound.
pub fn capacity(claim: &PersistentVolumeClaim) -> Option<Size> {
    claim.status.as_ref()?.capacity.as_ref()?.get("storage")?.0.parse().ok()
}

pub fn is_in_use(claim: &PersistentVolumeClaim) -> bool {
    let is_bound = claim.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Bound"));
    is_bound && claim.metadata.deletion_timestamp.is_none()
}

/// The claim that a StatefulSet would now make. The spec may say otherwise, if it was refused.
pub fn claim_template(set: &StatefulSet) -> Option<&PersistentVolumeClaim> {
    set.spec.as_ref()?.volume_claim_templates.as_ref()?.first()
}

/// The claim's class, if all that sets it apart from the template is that it asks for less.
pub fn class_to_expand<'a>(claim: &'a PersistentVolumeClaim, template: &PersistentVolumeClaim) -> Option<&'a String> {
    let ((size, class), (wanted_size, wanted_class)) = (request(claim), request(template));
    class.filter(|_| is_in_use(claim) && size < wanted_size && (wanted_class.is_none() || class == wanted_class))
}

/// It has no `tie` yet. `will_expand` says that it is about to be asked for the template's size.
pub fn claim(claim: &PersistentVolumeClaim, template: Option<&PersistentVolumeClaim>, will_expand: bool) -> Claim {
    let (size, class) = request(claim);
    let (wanted_size, wanted_class) = template.map(request).unwrap_or_default();
    let status = claim.status.clone().unwrap_or_default();
    let is_short = capacity(claim).zip(size).is_some_and(|(capacity, size)| capacity < size);
    let has_failed =
        is_short && status.allocated_resource_statuses.iter().flatten().any(|(_, state)| state.ends_with("Infeasible"));
    // The kubelet grows the file system before it starts the next pod, if it has not by then.
    let awaits_node = status.conditions.iter().flatten().any(|condition| condition.type_ == "FileSystemResizePending");
    let differs = size.zip(wanted_size).is_some_and(|(size, wanted)| size != wanted)
        || (wanted_class.is_some() && class != wanted_class);
    Claim {
        uid: claim.uid().unwrap_or_default(),
        bound: claim.spec.as_ref().and_then(|spec| spec.volume_name.as_ref()).is_some_and(|volume| !volume.is_empty()),
        terminating: claim.metadata.deletion_timestamp.is_some(),
        outdated: has_failed || (differs && !will_expand),
        expanding: will_expand || (is_short && !has_failed && !awaits_node),
        ..Claim::default()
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

    #[test]
    fn a_claim_that_is_being_expanded_is_replaced_only_if_that_cannot_be_done() {
        let asking = |status| {
            let claim = json!({"spec": {"resources": {"requests": {"storage": "2Gi"}}}, "status": status});
            let claim = serde_json::from_value(claim).unwrap();
            let Claim { outdated, expanding, .. } = super::claim(&claim, Some(&claim), false);
            (outdated, expanding)
        };
        let small = json!({"storage": "1Gi"});
        assert_eq!(asking(json!({"capacity": {"storage": "3Gi"}})), (false, false));
        assert_eq!(asking(json!({"capacity": small})), (false, true));
        let pending = json!([{"type": "FileSystemResizePending", "status": "True"}]);
        assert_eq!(asking(json!({"capacity": small, "conditions": pending})), (false, false));
        let failed = json!({"storage": "ControllerResizeInfeasible"});
        assert_eq!(asking(json!({"capacity": small, "allocatedResourceStatuses": failed})), (true, false));
    }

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
