//! Keeps the objects that a store owns as they should be, without a write when they already are.

use std::collections::HashMap;

use anyhow::Context;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams, ObjectMeta, Patch, PatchParams, PostParams};
use kube::{Api, Client, ResourceExt};
use serde_json::Value;

use super::platform::NeedsPerson;
use super::workloads::{Names, ordinal};

pub const MANAGER: &str = "elasticstore";

/// What was last applied to each object, and the object's identity and version after that.
#[derive(Default)]
pub struct Children(HashMap<(String, String), (Value, Version)>);

type Version = (Option<String>, Option<i64>, Option<String>);

fn version(meta: &ObjectMeta) -> Version {
    (meta.uid.clone(), meta.generation, meta.resource_version.clone().filter(|_| meta.generation.is_none()))
}

/// Refuses an object that is someone else's, rather than take it over.
pub fn check_owner(names: &Names<'_>, kind: &str, meta: &ObjectMeta) -> anyhow::Result<()> {
    let (name, label) =
        (meta.name.as_deref().unwrap_or_default(), |key| meta.labels.as_ref().and_then(|labels| labels.get(key)));
    if label("app.kubernetes.io/instance") != Some(&names.name)
        || label("app.kubernetes.io/name").is_none_or(|app| app != "elasticstore")
    {
        return Err(NeedsPerson(format!(
            "a {kind} named {name} exists and is not this store's; remove it, or give the store another name"
        ))
        .into());
    }
    let is_foreign =
        meta.owner_references.iter().flatten().any(|owner| Some(&owner.uid) != names.store.metadata.uid.as_ref());
    anyhow::ensure!(
        !is_foreign && meta.deletion_timestamp.is_none(),
        "waiting for the {kind} {name} of an earlier store of this name to go"
    );
    Ok(())
}

/// The size that covers the storage pods left by a StatefulSet that was deleted without them.
async fn orphans(client: &Client, names: &Names<'_>) -> anyhow::Result<u32> {
    let (pods, prefix) = (Api::<Pod>::namespaced(client.clone(), &names.namespace), names.with(""));
    let pods = pods.list_metadata(&ListParams::default().labels(&names.selector())).await?.into_iter();
    let running = pods.filter(|pod| pod.metadata.deletion_timestamp.is_none());
    Ok(running.filter_map(|pod| ordinal(&pod.metadata, &prefix)).max().map_or(0, |last| last.saturating_add(1)))
}

impl Children {
    pub async fn apply(&mut self, client: &Client, names: &Names<'_>, wanted: Value) -> anyhow::Result<()> {
        let mut object: DynamicObject = serde_json::from_value(wanted.clone())?;
        let kind = GroupVersionKind::try_from(object.types.as_ref().context("an object has no kind")?)?;
        let api =
            Api::<DynamicObject>::namespaced_with(client.clone(), &names.namespace, &ApiResource::from_gvk(&kind));
        let key = (kind.kind, object.name_any());
        let failed = || format!("cannot apply the {} {}", key.0, key.1);
        match api.get_opt(&key.1).await.with_context(failed)? {
            Some(found) => {
                check_owner(names, &key.0, &found.metadata)?;
                if self
                    .0
                    .get(&key)
                    .is_some_and(|(applied, after)| *applied == wanted && *after == version(&found.metadata))
                {
                    return Ok(());
                }
            }
            // Applying would default its size to one pod, and it deletes any pod past its size that it adopts.
            None if key.0 == "StatefulSet" && wanted["spec"]["replicas"].is_null() => {
                object.data["spec"]["replicas"] = orphans(client, names).await?.into();
                let params = PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() };
                api.create(&params, &object).await.with_context(failed)?;
            }
            None => {}
        }
        let applied = api
            .patch(&key.1, &PatchParams::apply(MANAGER).force(), &Patch::Apply(&wanted))
            .await
            .with_context(failed)?;
        self.0.insert(key, (wanted, version(&applied.metadata)));
        Ok(())
    }
}
