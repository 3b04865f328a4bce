//! A store's CA, certificates and S3 keys. Each is made once, if it is missing, and never replaced.

use std::collections::BTreeMap;

use anyhow::Context;
use k8s_openapi::api::core::v1::Secret;
use kube::api::PostParams;
use kube::{Api, ResourceExt};
use serde_json::json;

use super::children::check_owner;
use super::platform::NeedsPerson;
use super::workloads::{Names, S3_PORT, STORAGE};
use crate::agent::AGENT_NAME;
use crate::catalog::{Authority, Credentials};
use crate::s3::Keys;

type Fields = BTreeMap<&'static str, String>;

fn text(secret: &Secret, key: &str) -> Result<String, NeedsPerson> {
    let value = secret
        .data
        .as_ref()
        .and_then(|data| String::from_utf8(data.get(key)?.0.clone()).ok())
        .filter(|value| !value.is_empty());
    value.ok_or_else(|| NeedsPerson(format!("the Secret {} needs the key {key}", secret.name_any())))
}

async fn existing(api: &Api<Secret>, name: &str) -> anyhow::Result<Secret> {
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
    let secret = serde_json::from_value(json!({"metadata": names.metadata(name, STORAGE), "stringData": make()?}))?;
    api.create(&PostParams::default(), &secret).await.with_context(|| format!("cannot create the Secret {name}"))
}

pub async fn ensure(api: &Api<Secret>, names: &Names<'_>) -> anyhow::Result<()> {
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
    let issue = |name, hosts| {
        let unusable = |error| {
            NeedsPerson(format!(
                "the Secret {} must hold a CA's certificate and its PKCS #8 key: {error}",
                secret.name_any()
            ))
        };
        Ok(authority.issue(name, hosts).map_err(unusable)?.files().map(|(file, pem)| (file, pem.clone())).collect())
    };
    generated(api, names, &names.with("tls"), || issue("agent", vec![AGENT_NAME.into()])).await?;
    if spec.catalog.external.is_none() {
        // etcd's own JSON gateway reaches it through the loopback address.
        let hosts = [names.etcd_hosts(), vec!["127.0.0.1".into()]].concat();
        generated(api, names, &names.with("etcd-tls"), || issue("etcd", hosts)).await?;
    }

    let new_keys = || {
        let (Keys { access_key, secret_key }, url) =
            (Keys::generate(), format!("http://{}.{}.svc:{S3_PORT}", names.name, names.namespace));
        Ok([("AWS_ACCESS_KEY_ID", access_key), ("AWS_SECRET_ACCESS_KEY", secret_key), ("AWS_ENDPOINT_URL", url)].into())
    };
    let keys = match &spec.s3.credentials_secret {
        Some(name) => existing(api, name).await?,
        None => generated(api, names, &names.s3_secret(), new_keys).await?,
    };
    text(&keys, "AWS_ACCESS_KEY_ID").and(text(&keys, "AWS_SECRET_ACCESS_KEY"))?;
    Ok(())
}
