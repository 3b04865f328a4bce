//! The login in the user's Secrets, and its copy in the Secret `NAME-postgres-login`, which the storage pods mount.

use anyhow::Context;
use futures::{StreamExt, TryStreamExt, stream};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::api::{Patch, PostParams};
use kube::{Api, ResourceExt};
use serde_json::{Map, json};

use crate::api::{POSTGRES_LOGIN_VERSION, PostgresCatalog, STORAGE};
use crate::operator::owned::check_owner;
use crate::operator::requests::{AT_ONCE, merging, unless_overtaken};
use crate::operator::resources::Names;
use crate::operator::secret_fields::text;
use crate::operator::secrets::existing;
use crate::store::kv::PostgresLogin;

/// As the user's Secrets have it now. Nothing has checked it.
pub async fn given_login(
    api: &Api<Secret>,
    names: &Names<'_>,
    spec: &PostgresCatalog,
    is_sole_catalog: bool,
) -> anyhow::Result<PostgresLogin> {
    let secret = existing(api, &spec.secret).await?;
    let authority = match &spec.ca_secret {
        Some(name) => Some(text(&existing(api, name).await?, PostgresLogin::AUTHORITY)?),
        None => text(&secret, PostgresLogin::AUTHORITY).ok(),
    };
    let uri = text(&secret, PostgresLogin::URI)?;
    Ok(PostgresLogin { uri, authority, schema: names.postgres_schema(), is_sole_catalog })
}

/// `None` if the store has none, even if someone else has a Secret of that name.
async fn copy(api: &Api<Secret>, names: &Names<'_>) -> anyhow::Result<Option<Secret>> {
    let name = names.postgres_login_secret();
    let found = api.get_opt(&name).await.with_context(|| format!("cannot read the Secret {name}"))?;
    Ok(found.filter(|secret| check_owner(names, "Secret", &secret.metadata).is_ok()))
}

/// The last login with which the operator found the store's catalog.
pub async fn handed_login(api: &Api<Secret>, names: &Names<'_>) -> anyhow::Result<Option<PostgresLogin>> {
    Ok(copy(api, names).await?.and_then(|secret| PostgresLogin::from_files(|key| text(&secret, key).ok())))
}

/// Returns the Secret's new version.
pub async fn hand_out(api: &Api<Secret>, names: &Names<'_>, login: &PostgresLogin) -> anyhow::Result<String> {
    let name = names.postgres_login_secret();
    let files = login.files().map(|(file, text)| (file.to_owned(), text.map(|text| ByteString(text.into()))));
    let written = if let Some(found) = api.get_opt(&name).await? {
        check_owner(names, "Secret", &found.metadata)?;
        let data = Map::from_iter(files.map(|(file, bytes)| (file, json!(bytes))));
        let patch = json!({"metadata": {"resourceVersion": found.resource_version()}, "data": data});
        api.patch(&name, &merging(), &Patch::Merge(patch)).await
    } else {
        let data = Some(files.into_iter().filter_map(|(file, bytes)| Some((file, bytes?))).collect());
        let secret = Secret { metadata: names.metadata(&name, STORAGE), data, ..Secret::default() };
        api.create(&PostParams::default(), &secret).await
    };
    Ok(written.with_context(|| format!("cannot write the Secret {name}"))?.resource_version().unwrap_or_default())
}

/// Left alone, a kubelet takes over a minute to pass on a Secret. It does so at once for a pod that has changed.
pub async fn hurry(api: &Api<Pod>, pods: Vec<String>, version: &str) -> anyhow::Result<()> {
    let patch = &Patch::Merge(json!({"metadata": {"annotations": {POSTGRES_LOGIN_VERSION: version}}}));
    let annotate =
        |pod: String| async move { unless_overtaken(api.patch_metadata(&pod, &merging(), patch).await).map(drop) };
    stream::iter(pods).map(annotate).buffer_unordered(AT_ONCE).try_collect().await
}
