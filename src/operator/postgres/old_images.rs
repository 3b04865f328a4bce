//! An agent from before PostgreSQL looks for an etcd, and waits for it without a word that Kubernetes would pass on.

use k8s_openapi::api::core::v1::Pod;

use crate::operator::workloads::Workloads;
use crate::reconcile::Observed;

/// An agent that can reach its catalog has joined by then.
const SECONDS_TO_JOIN: i64 = 20;

/// Gives that as the likely problem of each pod that stays unready with another image than the operator's.
pub fn explain_old_images(observed: &mut Observed, workloads: &Workloads, our_image: &str) {
    let now = jiff::Timestamp::now().as_second();
    for (ordinal, seen) in &mut observed.pods {
        if !seen.ready && !seen.terminating && !seen.node.is_down && seen.problem.is_none() {
            seen.problem = workloads.storage.pods.get(ordinal).and_then(|pod| suspicion(pod, our_image, now));
        }
    }
}

fn suspicion(pod: &Pod, our_image: &str, now: i64) -> Option<String> {
    let agent = pod.spec.as_ref()?.containers.iter().find(|container| container.name == "agent")?;
    let image = agent.image.as_ref().filter(|image| *image != our_image)?;
    let status = pod.status.as_ref()?.container_statuses.as_ref()?.iter().find(|status| status.name == agent.name)?;
    let started = status.state.as_ref()?.running.as_ref()?.started_at.as_ref()?;
    (now - started.0.as_second() >= SECONDS_TO_JOIN).then(|| {
        format!(
            "it runs {image}, and an image older than the operator's may be unable to use PostgreSQL; remove \
             spec.pod.image, or name a newer one"
        )
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_another_image_that_has_had_time_to_join_is_suspected() {
        let state = json!({"running": {"startedAt": "1970-01-01T00:00:00Z"}});
        let status =
            json!({"name": "agent", "state": state, "image": "", "imageID": "", "ready": false, "restartCount": 0});
        let spec =
            json!({"containers": [{"name": "istio-proxy", "image": "proxy"}, {"name": "agent", "image": "old"}]});
        let pod = serde_json::from_value(json!({"spec": spec, "status": {"containerStatuses": [status]}})).unwrap();
        assert!(suspicion(&pod, "new", SECONDS_TO_JOIN).unwrap().contains("it runs old"));
        assert_eq!([suspicion(&pod, "new", 1), suspicion(&pod, "old", SECONDS_TO_JOIN)], [None, None]);
    }
}
