//! The fields of a Secret.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use crate::reconcile::NeedsPerson;

pub type Fields = BTreeMap<&'static str, String>;

pub fn text(secret: &Secret, key: &str) -> Result<String, NeedsPerson> {
    let value = secret
        .data
        .as_ref()
        .and_then(|data| String::from_utf8(data.get(key)?.0.clone()).ok())
        .filter(|value| !value.is_empty());
    value.ok_or_else(|| NeedsPerson(format!("the Secret {} needs the key {key}", secret.name_any())))
}
