//! The little that stores need to know about nodes, from one watch for all of them.

use std::collections::HashMap;

use futures::StreamExt;
use k8s_openapi::api::core::v1 as core;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};
use tokio::sync::watch;

use crate::host::spawn_essential;
use crate::reconcile::Node;

/// Node autoscalers taint a node where `kubectl drain` would cordon it.
const LEAVING: [&str; 2] = ["ToBeDeletedByClusterAutoscaler", "karpenter.sh/disrupted"];

/// By name. `None` until all have been listed.
pub type Nodes = watch::Receiver<Option<HashMap<String, Node>>>;

fn facts(node: &core::Node) -> Node {
    let is_tainted = |spec: &core::NodeSpec| spec.taints.iter().flatten().any(|taint| LEAVING.contains(&&*taint.key));
    let mut conditions = node.status.iter().flat_map(|status| status.conditions.iter().flatten());
    Node {
        zone: node.labels().get("topology.kubernetes.io/zone").cloned(),
        is_leaving: node.spec.as_ref().is_some_and(|spec| spec.unschedulable == Some(true) || is_tainted(spec)),
        is_down: conditions.any(|condition| condition.type_ == "Ready" && condition.status != "True"),
    }
}

/// Follows the nodes until the last receiver is dropped.
pub fn follow(client: Client) -> Nodes {
    let (sender, receiver) = watch::channel(None);
    spawn_essential("node watch", async move {
        let mut events = watcher(Api::<core::Node>::all(client), watcher::Config::default()).default_backoff().boxed();
        let mut listed = HashMap::new();
        while let Some(event) = events.next().await.filter(|_| !sender.is_closed()) {
            let set = |name: String, node: Option<Node>| {
                sender.send_if_modified(|nodes: &mut Option<HashMap<_, _>>| {
                    let nodes = nodes.get_or_insert_default();
                    node != if let Some(node) = node.clone() { nodes.insert(name, node) } else { nodes.remove(&name) }
                });
            };
            match event {
                Ok(watcher::Event::Init) => listed.clear(),
                Ok(watcher::Event::InitApply(node)) => drop(listed.insert(node.name_any(), facts(&node))),
                Ok(watcher::Event::InitDone) => drop(sender.send_replace(Some(std::mem::take(&mut listed)))),
                Ok(watcher::Event::Apply(node)) => set(node.name_any(), Some(facts(&node))),
                Ok(watcher::Event::Delete(node)) => set(node.name_any(), None),
                Err(error) => tracing::warn!(%error, "could not watch the nodes"),
            }
        }
    });
    receiver
}
