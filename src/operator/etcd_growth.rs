//! Grows a store's own etcd to `spec.catalog.size`.
//!
//! A member whose quota is more than its disk can hold would crash where it should refuse a write. So the claims are
//! expanded first, and the quota follows the smallest of them. Kubernetes then restarts the members one at a time.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::{Api, Client, ResourceExt};

use super::observation::{self, claim_template};
use super::resources::{ETCD_MEMBERS, EtcdSize, Names};
use super::workloads::Workloads;
use crate::api::Quantity;
use crate::model::Size;

const OTHER_WAYS: &str = "or replace etcd's members one at a time by deleting the claim and the pod of each, or set \
                          spec.catalog.postgres";

#[derive(Default)]
pub struct EtcdGrowth {
    pub size: EtcdSize,
    /// The claims that are to be asked for more.
    pub to_expand: Vec<PersistentVolumeClaim>,
    /// The reason and message of the condition `CatalogNotGrown`.
    pub delay: Option<(&'static str, String)>,
    /// It will go on without a person.
    pub is_under_way: bool,
}

/// What a claim has, or will have once it is bound.
fn room(claim: &PersistentVolumeClaim) -> Size {
    observation::capacity(claim).or(observation::request(claim).0).unwrap_or(Size(0))
}

/// Whether a new template would find every member up, or every member stopped.
fn is_at_rest(set: &StatefulSet) -> bool {
    let Some(status) = set.status.as_ref().filter(|status| status.observed_generation == set.metadata.generation)
    else {
        return false;
    };
    let all = Some(ETCD_MEMBERS as i32);
    observation::size(set) == 0 || (status.ready_replicas, status.updated_replicas) == (all, all)
}

fn size_of<'a>(
    wanted: Size,
    set: Option<&StatefulSet>,
    claims: impl Iterator<Item = &'a PersistentVolumeClaim>,
) -> EtcdSize {
    let in_template = set.and_then(claim_template).and_then(|claim| observation::request(claim).0);
    let outgrown = in_template.filter(|size| *size < wanted);
    // A new claim template takes a new StatefulSet, which does not know that a member is down, or a roll held. So it
    // comes at a quiet time, and with pods like the old one's.
    let kept = outgrown.filter(|_| !set.is_some_and(is_at_rest));
    EtcdSize {
        claims: kept.map(|size| Quantity::Number(size.0 as i64)),
        room: claims.map(room).chain(outgrown).min().filter(|room| *room < wanted),
    }
}

/// Why a claim that has been asked for enough does not have it.
fn delay_of(claim: &PersistentVolumeClaim) -> (&'static str, String) {
    let name = claim.name_any();
    let seen = observation::claim(claim, None, false);
    match (seen.outdated, seen.expanding) {
        (true, _) => {
            ("CannotExpand", format!("the storage driver cannot expand the claim {name}; see its events, {OTHER_WAYS}"))
        }
        (_, true) => ("Expanding", format!("waiting for the claim {name} to be expanded")),
        _ => (
            "Expanding",
            format!("waiting for the file system of the claim {name} to grow; if that lasts, delete its pod"),
        ),
    }
}

impl EtcdGrowth {
    pub async fn find(
        client: &Client,
        names: &Names<'_>,
        wanted: Size,
        workloads: &mut Workloads,
    ) -> kube::Result<Self> {
        let set = Api::<StatefulSet>::namespaced(client.clone(), &names.namespace).get_opt(&names.with("etcd")).await?;
        let Workloads { catalog, volumes, .. } = workloads;
        let mut growth = Self { size: size_of(wanted, set.as_ref(), catalog.claims.values()), ..Self::default() };
        let Some(least) = growth.size.room else { return Ok(growth) };
        let mut delays = Vec::new();
        for claim in catalog.claims.values().filter(|claim| room(claim) < wanted) {
            let (name, (asked, class)) = (claim.name_any(), observation::request(claim));
            let is_expandable = match class {
                Some(class) => volumes.is_expandable(client, class).await?,
                None => false,
            };
            if asked >= Some(wanted) {
                delays.push(delay_of(claim));
            } else if !is_expandable {
                let class = class.map_or("no class".into(), |class| format!("the class {class}"));
                let why = format!(
                    "the claim {name} has {class}, and cannot be expanded; set allowVolumeExpansion if its driver can, \
                     {OTHER_WAYS}"
                );
                delays.push(("CannotExpand", why));
            } else if observation::is_in_use(claim) {
                growth.to_expand.push(claim.clone());
            }
        }
        let delay = delays.into_iter().min();
        growth.is_under_way = delay.as_ref().is_none_or(|(reason, _)| *reason == "Expanding");
        growth.delay = delay.map(|(reason, why)| {
            (reason, format!("the catalog has {least} of the {wanted} in spec.catalog.size: {why}"))
        });
        Ok(growth)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const GIB: u64 = 1 << 30;

    fn claim(asked: &str, has: &str) -> Value {
        json!({"spec": {"resources": {"requests": {"storage": asked}}}, "status": {"capacity": {"storage": has}}})
    }

    /// The size kept in the claim template and the room for the quota, on the way to 4 GiB.
    fn sizes(in_template: &str, ready: i32, capacities: [&str; 3]) -> (Option<Quantity>, Option<u64>) {
        let templates = [claim(in_template, "0")];
        let spec = json!({"replicas": 3, "selector": {}, "template": {}, "volumeClaimTemplates": templates});
        let status = json!({"replicas": 3, "readyReplicas": ready, "updatedReplicas": 3});
        let set = serde_json::from_value(json!({"spec": spec, "status": status})).unwrap();
        let claims = capacities.map(|has| serde_json::from_value(claim("4Gi", has)).unwrap());
        let EtcdSize { claims, room } = size_of(Size(4 * GIB), Some(&set), claims.iter());
        (claims, room.map(|room| room.0 / GIB))
    }

    #[test]
    fn the_quota_follows_the_smallest_claim() {
        assert_eq!(sizes("4Gi", 3, ["4Gi", "2Gi", "3Gi"]), (None, Some(2)));
        assert_eq!(sizes("4Gi", 3, ["4Gi", "100Gi", "4Gi"]), (None, None));
    }

    #[test]
    fn the_stateful_set_is_made_anew_with_its_old_quota_and_only_while_no_member_is_down() {
        assert_eq!(sizes("1Gi", 3, ["100Gi"; 3]), (None, Some(1)));
        assert_eq!(sizes("1Gi", 2, ["100Gi"; 3]), (Some(Quantity::Number(GIB as i64)), Some(1)));
    }
}
