//! The `ElasticStore` resource, and its definition as generated from the types.

use std::borrow::Cow;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::balance::BalanceRequest;
use super::spec::Spec;
use super::status::Status;

const GROUP: &str = "elasticstore.dev";
const VERSION: &str = "v1alpha1";
const KIND: &str = "ElasticStore";
const PLURAL: &str = "elasticstores";
/// A StatefulSet's name may have 52 characters, and the catalog's adds `-etcd` to the store's.
const LONGEST_NAME: usize = 47;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ElasticStore {
    pub api_version: String,
    pub kind: String,
    #[serde(default)]
    pub metadata: ObjectMeta,
    pub spec: Spec,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
}

impl ElasticStore {
    pub fn balance_request(&self) -> Option<BalanceRequest> {
        serde_json::from_str(self.metadata.annotations.as_ref()?.get(BalanceRequest::ANNOTATION)?).ok()
    }

    /// What is wrong with the name, if anything.
    pub fn check_name(name: &str) -> Result<(), String> {
        let is_label = name.starts_with(|c: char| c.is_ascii_lowercase())
            && !name.ends_with('-')
            && name.bytes().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == b'-');
        if is_label && name.len() <= LONGEST_NAME { Ok(()) } else { Err(name_rule()) }
    }
}

fn name_rule() -> String {
    format!(
        "the name must be at most {LONGEST_NAME} lower-case letters, digits and inner dashes, and start with a letter"
    )
}

impl kube::Resource for ElasticStore {
    type DynamicType = ();
    type Scope = NamespaceResourceScope;

    fn kind((): &()) -> Cow<'_, str> {
        KIND.into()
    }
    fn group((): &()) -> Cow<'_, str> {
        GROUP.into()
    }
    fn version((): &()) -> Cow<'_, str> {
        VERSION.into()
    }
    fn plural((): &()) -> Cow<'_, str> {
        PLURAL.into()
    }
    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }
    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}

/// The schema as Kubernetes wants it: inlined, and with absent rather than null for "none".
fn structural<T: JsonSchema>() -> Value {
    let mut settings = SchemaSettings::draft07();
    settings.inline_subschemas = true;
    settings.meta_schema = None;
    settings.transforms = Vec::new();
    let tidy = |schema: &mut schemars::Schema| {
        let Some(fields) = schema.as_object_mut() else { return };
        fields.remove("title");
        if let Some(Value::Array(kinds)) = fields.remove("anyOf") {
            for (key, value) in kinds[0].as_object().into_iter().flatten() {
                fields.entry(key).or_insert(value.clone());
            }
        }
        if let Some(Value::Array(types)) = fields.get("type").cloned() {
            fields.insert("type".into(), types[0].clone());
        }
        if let Some(Value::String(format)) =
            fields.get_mut("format").filter(|format| format.as_str().is_some_and(|format| format.starts_with("uint")))
        {
            *format = if format == "uint64" { "int64" } else { "int32" }.into();
        }
        if fields.remove("oneOf").is_some() {
            fields.insert("x-kubernetes-int-or-string".into(), true.into());
            // The API server refuses a rule on a string of any length as too costly.
            fields.insert("maxLength".into(), 64.into());
        }
    };
    settings.with_transform(RecursiveTransform(tidy)).into_generator().into_root_schema_for::<T>().to_value()
}

/// The CustomResourceDefinition.
pub fn definition() -> Value {
    let mut status = structural::<Status>();
    without_defaults(&mut status);
    // Tools that follow kstatus would take an object with no status for a healthy one.
    status["default"] = json!({"observedGeneration": -1});
    let column =
        |name, kind, path, priority| json!({"name": name, "type": kind, "jsonPath": path, "priority": priority});
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": format!("{PLURAL}.{GROUP}")},
        "spec": {
            "group": GROUP,
            "names": {"kind": KIND, "plural": PLURAL, "singular": "elasticstore", "shortNames": ["es"]},
            "scope": "Namespaced",
            "versions": [{
                "name": VERSION,
                "served": true,
                "storage": true,
                "subresources": {
                    "status": {},
                    "scale": {"specReplicasPath": ".spec.replicas", "statusReplicasPath": ".status.replicas", "labelSelectorPath": ".status.selector"},
                },
                "additionalPrinterColumns": [
                    column("Wanted", "integer", ".spec.replicas", 0),
                    column("Ready", "integer", ".status.readyReplicas", 0),
                    column("Phase", "string", ".status.phase", 0),
                    column("Progress", "string", ".status.progress", 0),
                    column("Time-Left", "string", ".status.timeLeft", 0),
                    column("Age", "date", ".metadata.creationTimestamp", 0),
                    column("Message", "string", ".status.message", 1),
                ],
                "schema": {"openAPIV3Schema": {
                    "description": "A replicated S3 store on the local disks or memory of its pods.",
                    "type": "object",
                    "required": ["spec"],
                    "properties": {
                        "metadata": {"type": "object", "properties": {"name": {"type": "string", "maxLength": 253}}},
                        "spec": structural::<Spec>(),
                        "status": status,
                    },
                    "x-kubernetes-validations": [{
                        "rule": format!("self.metadata.name.matches('^[a-z]([-a-z0-9]{{0,{}}}[a-z0-9])?$')", LONGEST_NAME - 2),
                        "message": name_rule(),
                    }],
                }},
            }],
        },
    })
}

/// The status types have defaults only so that any status can be read.
fn without_defaults(schema: &mut Value) {
    if let Some(fields) = schema.as_object_mut() {
        fields.remove("default");
        fields.values_mut().for_each(without_defaults);
    }
}
