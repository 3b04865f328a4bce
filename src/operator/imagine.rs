//! A store's pods and claims as the operator would see them after a change, for dry runs.

use anyhow::Context;
use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec};
use k8s_openapi::api::core::v1::Node;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use super::catalog_link::runs_etcd;
use super::nodes::{KnownNode, LEAVING_TAINTS, NodeMap};
use super::observation;
use super::resources::{self, Images, Names, PodDefaults, Setup};
use super::workloads::Workloads;
use crate::api::{ElasticStore, Spec};
use crate::reconcile::Observed;

/// As if the store had this spec, and those nodes were being drained. It only reads.
pub async fn imagine(client: &Client, name: &str, spec: &Spec, drained: &[String]) -> anyhow::Result<Observed> {
    let wanted = spec.wanted()?;
    let store = Api::<ElasticStore>::default_namespaced(client.clone()).get(name).await?;
    let store = ElasticStore { spec: spec.clone(), ..store };
    let names = Names::of(&store);
    let mut workloads = Workloads::default();
    workloads.read_claims(client, &names).await?;
    workloads.read_pods(client, &names).await?;

    let has_first_defaults = workloads.has_first_defaults();
    let set = workloads.set.as_mut().context("the store has no StatefulSet yet")?;
    let setup =
        Setup { has_first_defaults, ..Setup::new(defaults_of(set).context("its StatefulSet has no container")?) };
    let replicas = Some(observation::size(set) as i32);
    set.spec = Some(StatefulSetSpec { replicas, ..resources::storage_set(&names, &wanted, &setup) });
    workloads.read_volumes(client).await?;

    let listed =
        Api::<Node>::all(client.clone()).list(&ListParams::default()).await.context("cannot list the nodes")?;
    let leaving = LEAVING_TAINTS.map(String::from);
    let mut nodes: NodeMap = listed.iter().map(|node| (node.name_any(), KnownNode::new(node, &leaving))).collect();
    for name in drained {
        nodes.get_mut(name).with_context(|| format!("there is no node {name:?}"))?.state.is_leaving = true;
    }
    let runs_etcd = runs_etcd(&names, &workloads);
    Ok(workloads.observed(&names, wanted, &nodes, runs_etcd))
}

/// The operator's own settings, as far as a StatefulSet that it made shows them.
fn defaults_of(set: &StatefulSet) -> Option<PodDefaults> {
    let pod = observation::template(set)?.spec.as_ref()?;
    Some(PodDefaults {
        images: Images { agent: pod.containers.first()?.image.clone()?, etcd: String::new() },
        omits_user: pod.security_context.as_ref()?.run_as_user.is_none(),
    })
}
