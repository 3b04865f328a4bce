//! A store's CA and certificates. Each is made if it is missing.

use anyhow::Context;
use k8s_openapi::api::core::v1::Secret;
use kube::api::PostParams;
use kube::{Api, ResourceExt};

use super::owned::check_owner;
use super::resources::Names;
use super::rotation::{Certificates, Leaf};
use super::secret_fields::{Fields, text};
use crate::api::STORAGE;
use crate::reconcile::NeedsPerson;
use crate::store::net::{AGENT_NAME, Authority, Credentials};

pub async fn existing(api: &Api<Secret>, name: &str) -> anyhow::Result<Secret> {
    let secret = api.get_opt(name).await.with_context(|| format!("cannot read the Secret {name}"))?;
    Ok(secret
        .ok_or_else(|| NeedsPerson(format!("the Secret {name} does not exist; create it in the store's namespace")))?)
}

pub async fn credentials(api: &Api<Secret>, name: &str) -> anyhow::Result<Credentials> {
    let secret = existing(api, name).await?;
    Ok(Credentials::from_files(|key| text(&secret, key))?)
}

async fn generated(
    api: &Api<Secret>,
    names: &Names<'_>,
    name: &str,
    make: impl FnOnce() -> anyhow::Result<Fields>,
) -> anyhow::Result<Secret> {
    if let Some(secret) = api.get_opt(name).await? {
        check_owner(names, "Secret", &secret.metadata)?;
        return Ok(secret);
    }
    let fields = make()?.into_iter().map(|(key, value)| (key.into(), value)).collect();
    let secret = Secret { metadata: names.metadata(name, STORAGE), string_data: Some(fields), ..Secret::default() };
    api.create(&PostParams::default(), &secret).await.with_context(|| format!("cannot create the Secret {name}"))
}

/// What [`Certificates::etcd_digest`] last gave. It fails if the store has no certificates yet.
pub async fn issued_etcd_digest(api: &Api<Secret>, names: &Names<'_>, runs_etcd: bool) -> anyhow::Result<String> {
    credentials(api, &names.with("tls")).await?;
    Ok(if runs_etcd { credentials(api, &names.with("etcd-tls")).await?.digest() } else { String::new() })
}

pub async fn ensure(api: &Api<Secret>, names: &Names<'_>, runs_etcd: bool) -> anyhow::Result<Certificates> {
    let spec = &names.store.spec;
    let new_authority = || {
        let Authority { certificate, key } = Authority::generate(&format!("{} CA", names.name))?;
        Ok([("tls.crt", certificate), ("tls.key", key)].into())
    };
    let secret = match &spec.tls.ca_secret {
        Some(name) => existing(api, name).await?,
        None => generated(api, names, &names.with("ca"), new_authority).await?,
    };
    let authority = Authority { certificate: text(&secret, "tls.crt")?, key: text(&secret, "tls.key")? };
    let mut parties = vec![("tls", "agent", vec![AGENT_NAME.into()])];
    if runs_etcd {
        // etcd's own JSON gateway reaches it through the loopback address.
        parties.push(("etcd-tls", "etcd", [names.etcd_hosts(), vec!["127.0.0.1".into()]].concat()));
    }
    let mut leaves = Vec::new();
    for (suffix, party, hosts) in parties {
        // Also finds out, before anything comes to trust it, whether the CA is any good.
        let fresh = authority.issue(party, hosts).map_err(|error| {
            NeedsPerson(format!(
                "the Secret {} must hold a CA's certificate and its PKCS #8 key: {error}",
                secret.name_any()
            ))
        })?;
        let secret = generated(api, names, &names.with(suffix), || Ok(Leaf::first(&fresh))).await?;
        leaves.push(Leaf::read(&secret, fresh)?);
    }
    Ok(Certificates { authority, leaves })
}
