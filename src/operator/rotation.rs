//! Moves a store to a new CA, or renews its certificates, while it serves.
//!
//! First all come to trust the new CA, then all get certificates from it, then none trusts any other.
//! Each stage begins only when every part uses the one before, and the Secrets alone say which is next.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Secret;
use kube::api::Patch;
use kube::{Api, ResourceExt};
use serde_json::json;

use super::requests::merging;
use super::resources::ETCD_MEMBERS;
use super::secret_fields::{Fields, text};
use crate::api::CREDENTIALS;
use crate::host::now_millis;
use crate::reconcile::NeedsPerson;
use crate::store::catalog::{Catalog, Membership};
use crate::store::net::{Authority, Credentials, Tls};
use crate::store::rpc::{Peers, Tcp};

/// Keys of a certificate's Secret: its CA's certificate, and its date in milliseconds since 1970.
const ISSUER: &str = "issuer.crt";
const ISSUED: &str = "issued";
/// Half of a certificate's life.
const RENEW_AFTER_MILLIS: i64 = 5 * 365 * 24 * 3600 * 1000;

/// One party's Secret, and a certificate that could take its place.
#[derive(Clone)]
pub struct Leaf {
    name: String,
    version: Option<String>,
    pub credentials: Credentials,
    issuer: String,
    issued: i64,
    fresh: Credentials,
}

impl Leaf {
    pub fn first(fresh: &Credentials) -> Fields {
        fields(fresh, &fresh.authority, now_millis())
    }

    pub fn read(secret: &Secret, fresh: Credentials) -> Result<Self, NeedsPerson> {
        Ok(Self {
            name: secret.name_any(),
            version: secret.resource_version(),
            credentials: Credentials::from_files(|key| text(secret, key))?,
            issuer: text(secret, ISSUER).unwrap_or_default(),
            issued: text(secret, ISSUED).ok().and_then(|issued| issued.parse().ok()).unwrap_or(0),
            fresh,
        })
    }
}

fn fields(credentials: &Credentials, issuer: &str, issued: i64) -> Fields {
    let files = credentials.files().map(|(file, pem)| (file, pem.clone()));
    files.chain([(ISSUER, issuer.into()), (ISSUED, issued.to_string())]).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Trust,
    Reissue,
    Distrust,
}

impl Stage {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Trust => "the new CA is being trusted beside the old one",
            Self::Reissue => "new certificates are being handed out",
            Self::Distrust => "the old CA is trusted no longer; each part takes that up within about a minute",
        }
    }
}

pub struct Certificates {
    pub authority: Authority,
    /// The agents', then etcd's if it is the store's own.
    pub leaves: Vec<Leaf>,
}

impl Certificates {
    fn need_of(&self, leaf: &Leaf, now: i64) -> Option<Stage> {
        let wanted = &self.authority.certificate;
        let trusted = &leaf.credentials.authority;
        let needs = [
            (!trusted.contains(wanted), Stage::Trust),
            (leaf.issuer != *wanted || now - leaf.issued > RENEW_AFTER_MILLIS, Stage::Reissue),
            (trusted != wanted, Stage::Distrust),
        ];
        needs.into_iter().find_map(|(holds, stage)| holds.then_some(stage))
    }

    /// The next stage, and the Secrets that it changes.
    pub fn next(&self, now: i64) -> Option<(Stage, Vec<Leaf>)> {
        let stage = self.leaves.iter().filter_map(|leaf| self.need_of(leaf, now)).min()?;
        let change = |leaf: &Leaf| {
            let mut leaf = leaf.clone();
            let wanted = self.authority.certificate.clone();
            match stage {
                Stage::Trust => leaf.credentials.authority += &format!("\n{wanted}"),
                Stage::Reissue => {
                    leaf.credentials = Credentials { authority: leaf.credentials.authority, ..leaf.fresh.clone() };
                    leaf.issuer = wanted;
                    leaf.issued = now;
                }
                Stage::Distrust => leaf.credentials.authority = wanted,
            }
            leaf
        };
        Some((stage, self.leaves.iter().filter(|leaf| self.need_of(leaf, now) == Some(stage)).map(change).collect()))
    }

    pub fn are_for_etcd_too(&self) -> bool {
        self.leaves.len() > 1
    }

    pub fn etcd_digest(&self) -> String {
        self.leaves.get(1).map(|leaf| leaf.credentials.digest()).unwrap_or_default()
    }

    /// Whether every member's agent says that it uses its Secret as that is now.
    pub async fn agents_follow(&self, catalog: &Catalog, tls: &Tls) -> anyhow::Result<bool> {
        let peers = Peers::new(Membership::follow(catalog).await?, Tcp::start(tls.clone()));
        let digest = self.leaves[0].credentials.digest();
        let roster = peers.membership.now();
        let reports = futures::future::join_all(roster.unparked().map(|(id, _)| peers.report(id))).await;
        Ok(reports.into_iter().all(|report| report.is_ok_and(|report| report.credentials == digest)))
    }

    /// Whether all members of etcd have started anew with their Secret as it is now.
    pub fn etcd_follows(&self, set: &StatefulSet) -> bool {
        let template = set.spec.as_ref().and_then(|spec| spec.template.metadata.as_ref()?.annotations.as_ref());
        let all = Some(ETCD_MEMBERS as i32);
        template.and_then(|annotations| annotations.get(CREDENTIALS)) == Some(&self.etcd_digest())
            && set.status.as_ref().is_some_and(|status| {
                (status.observed_generation, status.updated_replicas, status.ready_replicas)
                    == (set.metadata.generation, all, all)
            })
    }
}

/// Fails if a Secret has changed since it was read.
pub async fn write(api: &Api<Secret>, leaves: &[Leaf]) -> kube::Result<()> {
    for Leaf { name, version, credentials, issuer, issued, .. } in leaves {
        let patch =
            json!({"metadata": {"resourceVersion": version}, "stringData": fields(credentials, issuer, *issued)});
        api.patch(name, &merging(), &Patch::Merge(patch)).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;
    use crate::store::net::AGENT_NAME;

    fn issue(authority: &Authority) -> Credentials {
        authority.issue("agent", vec![AGENT_NAME.into()]).unwrap()
    }

    async fn can_call(client: &Credentials, server: &Credentials) -> bool {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let [client, server] = [client, server].map(|each| Tls::new(each).unwrap());
        let accept = async { server.accept(listener.accept().await?.0).await };
        let (called, accepted) = tokio::join!(client.connect(listener.local_addr().unwrap()), accept);
        called.is_ok() && accepted.is_ok()
    }

    /// Two Secrets from one CA, of a store that wants `authority`.
    fn store(old: &Authority, authority: Authority) -> Certificates {
        let credentials = issue(old);
        let issuer = old.certificate.clone();
        let fresh = issue(&authority);
        Certificates {
            authority,
            leaves: vec![Leaf { name: String::new(), version: None, credentials, issuer, issued: 0, fresh }; 2],
        }
    }

    #[tokio::test]
    async fn parts_one_stage_apart_can_talk_and_the_old_ca_is_useless_at_the_end() {
        let mut store = store(&Authority::generate("same name").unwrap(), Authority::generate("same name").unwrap());
        let first = store.leaves[0].credentials.clone();
        let mut stages = Vec::new();
        while let Some((stage, changed)) = store.next(0) {
            let before = &store.leaves[0].credentials;
            let after = &changed[0].credentials;
            assert!(can_call(before, after).await && can_call(after, before).await, "{stage:?}");
            stages.push(stage);
            // An operator that dies between the two writes leaves the stage to its successor.
            store.leaves[0] = changed[0].clone();
            assert_eq!(store.next(0).map(|(next, left)| (next, left.len())), Some((stage, 1)));
            store.leaves = changed;
        }
        assert_eq!(stages, [Stage::Trust, Stage::Reissue, Stage::Distrust]);
        let last = &store.leaves[0].credentials;
        assert!(!can_call(&Credentials { authority: last.authority.clone(), ..first }, last).await);
    }

    #[test]
    fn certificates_are_renewed_halfway_through_their_life() {
        let authority = Authority::generate("CA").unwrap();
        let store =
            store(&authority, Authority { certificate: authority.certificate.clone(), key: authority.key.clone() });
        assert!(store.next(RENEW_AFTER_MILLIS).is_none());
        assert_eq!(store.next(RENEW_AFTER_MILLIS + 1).unwrap().0, Stage::Reissue);
    }
}
