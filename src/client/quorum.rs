//! Gives a store's own etcd its quorum back, when two of its three members are lost for good.
//!
//! The lost members start again on empty volumes, under their old names. They cannot lead, having no log, so they elect
//! the survivor, which then commits all of its own. etcd's `--force-new-cluster` would drop the end of that log, which
//! may hold writes that were acknowledged. The survivor is neither changed nor restarted.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use futures::future::join_all;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod};
use kube::{Api, Client};
use tokio::io::{AsyncRead, AsyncWrite};

use super::target::{Target, is_ready, plain, within};
use crate::api::{ElasticStore, HEALTH_PORT};
use crate::operator::{ETCD_MEMBERS, Names, delete_claim, delete_pod};

const MEMBER_PATIENCE: Duration = Duration::from_secs(15);
/// New claims must be bound, and their pods started.
const QUORUM_PATIENCE: Duration = Duration::from_secs(600);
const PAUSE: Duration = Duration::from_secs(2);
const MAX_METRICS_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MemberHealth {
    pub has_leader: bool,
    pub has_records: bool,
}

/// The members by their ordinals.
#[derive(Debug, PartialEq)]
pub struct LostQuorum {
    pub survivor: usize,
    pub lost: Vec<usize>,
}

/// Reads a member's metrics. Those are all that it serves if it has restarted without a quorum.
pub async fn ask_member(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> anyhow::Result<MemberHealth> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = http::Request::get("/metrics").header("host", "localhost").body(Empty::<Bytes>::new())?;
    let body = Limited::new(sender.send_request(request).await?.into_body(), MAX_METRICS_BYTES);
    let body = body.collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes();
    let text = String::from_utf8_lossy(&body);
    let metric = |name: &str| {
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse::<f64>().ok());
        value.with_context(|| format!("it does not report {name}"))
    };
    Ok(MemberHealth {
        has_leader: metric("etcd_server_has_leader")? > 0.0,
        // An empty member is at revision 1.
        has_records: metric("etcd_debugging_mvcc_current_revision")? > 1.0,
    })
}

/// Takes what each member answered, if it did. `None` if they have a quorum.
pub fn judge(members: &[Option<MemberHealth>]) -> anyhow::Result<Option<LostQuorum>> {
    if members.iter().flatten().any(|member| member.has_leader) {
        return Ok(None);
    }
    let those = |is_meant: fn(Option<MemberHealth>) -> bool| -> Vec<usize> {
        (0..members.len()).filter(|&member| is_meant(members[member])).collect()
    };
    match those(|member| member.is_some_and(|member| member.has_records))[..] {
        [survivor] => Ok(Some(LostQuorum { survivor, lost: those(|member| member.is_none()) })),
        [] => bail!(
            "no member of etcd that has the catalog answers; check that you may port-forward to its pods, and bring \
             one back, or else use `elasticstore restore`"
        ),
        _ => bail!(
            "several members of etcd have the catalog, but no leader; wait for their election, or mend the network \
             between them"
        ),
    }
}

/// The members of a store's own etcd.
pub struct EtcdMembers {
    client: Client,
    /// Their StatefulSet, and their ConfigMap, have this name.
    name: String,
}

impl EtcdMembers {
    /// `None` for a store with an external etcd or none, or on one machine.
    pub async fn of(target: &Target) -> anyhow::Result<Option<Self>> {
        let Target::Cluster { client, name } = target else { return Ok(None) };
        let store = Api::<ElasticStore>::default_namespaced(client.clone()).get(name).await.map_err(plain)?;
        let members = Self { client: client.clone(), name: Names::of(&store).with("etcd") };
        let has_members = store.status.is_some_and(|status| !status.catalog_members.is_empty());
        let catalog = &store.spec.catalog;
        Ok((catalog.external.is_none() && (catalog.postgres.is_none() || has_members)).then_some(members))
    }

    pub fn pod_name(&self, member: usize) -> String {
        format!("{}-{member}", self.name)
    }

    async fn ask(&self, member: usize) -> Option<MemberHealth> {
        let ask = async {
            let pods = Api::<Pod>::default_namespaced(self.client.clone());
            let mut ports = pods.portforward(&self.pod_name(member), &[HEALTH_PORT]).await?;
            ask_member(ports.take_stream(HEALTH_PORT).context("the port was not forwarded")?).await
        };
        within(MEMBER_PATIENCE, "the member", ask).await.ok()
    }

    pub async fn lost_quorum(&self) -> anyhow::Result<Option<LostQuorum>> {
        judge(&join_all((0..ETCD_MEMBERS as usize).map(|member| self.ask(member))).await)
    }

    /// Deletes the claims and pods of the lost members, and returns once the survivor leads their successors.
    pub async fn replace_lost(&self, quorum: &LostQuorum) -> anyhow::Result<()> {
        // Without it, two empty members would found an empty cluster of their own.
        let founded = Api::<ConfigMap>::default_namespaced(self.client.clone()).get_opt(&self.name).await;
        ensure!(
            founded.map_err(plain)?.is_some(),
            "the ConfigMap {0} is missing; make it with `kubectl create configmap {0} --from-literal state=existing`, \
             give it the labels of the StatefulSet {0}, and try again",
            self.name
        );
        let claims = Api::<PersistentVolumeClaim>::default_namespaced(self.client.clone());
        let pods = Api::<Pod>::default_namespaced(self.client.clone());
        // A member that only this machine cannot reach may be part of a quorum, and one may have come back meanwhile.
        for &member in &quorum.lost {
            let name = self.pod_name(member);
            ensure!(
                !pods.get_opt(&name).await.map_err(plain)?.as_ref().is_some_and(is_ready),
                "{name} is ready, so etcd may have a quorum and nothing was deleted; if its node has just died, try \
                 again in a minute"
            );
        }
        let survivor = self.ask(quorum.survivor).await;
        ensure!(survivor.is_some_and(|it| !it.has_leader), "etcd has changed, so nothing was deleted; try again");
        // The claims go first, so that no new pod starts on an old volume.
        for &member in &quorum.lost {
            let name = format!("catalog-{}", self.pod_name(member));
            if let Some(claim) = claims.get_opt(&name).await.map_err(plain)? {
                ensure!(delete_claim(&claims, &claim).await?, "the claim {name} has changed; try again");
            }
        }
        for &member in &quorum.lost {
            if let Some(pod) = pods.get_opt(&self.pod_name(member)).await.map_err(plain)? {
                delete_pod(&pods, &pod, true).await?;
            }
        }
        let election = async {
            while !self.ask(quorum.survivor).await.is_some_and(|survivor| survivor.has_leader) {
                tokio::time::sleep(PAUSE).await;
            }
        };
        tokio::time::timeout(QUORUM_PATIENCE, election).await.ok().with_context(|| {
            format!(
                "etcd has no quorum after {QUORUM_PATIENCE:?}; see why the new pods of {} do not start, and try again",
                self.name
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::operator::fake_api::FakeApi;

    #[tokio::test]
    async fn nothing_is_deleted_while_a_member_that_does_not_answer_is_ready() {
        let ready = json!({"conditions": [{"type": "Ready", "status": "True"}]});
        let api = FakeApi::with_only(json!({"metadata": {"uid": "member"}, "status": ready})).await;
        let members = EtcdMembers { client: api.client, name: "store-etcd".into() };
        let error = members.replace_lost(&LostQuorum { survivor: 2, lost: vec![0, 1] }).await.unwrap_err();
        assert!(error.to_string().starts_with("store-etcd-0 is ready"), "{error}");
        assert!(api.deleted.lock().is_empty());
    }
}
