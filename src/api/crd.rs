//! The definitions of the `ElasticStore` and `BucketAccess` resources.
//!
//! `kube` derives all of each but the schema. Its own schema would let every optional field be null and would give the
//! status defaults, and either changes what the API server stores.

use kube::CustomResourceExt;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde_json::{Value, json};

use super::balance::BalanceRequest;
use super::bucket_access::{AccessSpec, AccessStatus, BucketAccess};
use super::conditions::CATALOG_MOVING;
use super::spec::{ElasticStore, Spec};
use super::status::Status;

/// A StatefulSet's name may have 52 characters, and the catalog's adds `-etcd` to the store's.
const LONGEST_NAME: usize = 47;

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

fn status_schema<T: JsonSchema>() -> Value {
    let mut status = structural::<T>();
    without_defaults(&mut status);
    // Tools that follow kstatus would take an object with no status for a healthy one.
    status["default"] = json!({"observedGeneration": -1});
    status
}

/// The CustomResourceDefinition of `ElasticStore`.
pub fn definition() -> Value {
    let schema = json!({
        "description": "A replicated S3 store on the local disks or memory of its pods.",
        "type": "object",
        "required": ["spec"],
        "properties": {
            "metadata": {"type": "object", "properties": {"name": {"type": "string", "maxLength": 253}}},
            "spec": structural::<Spec>(),
            "status": status_schema::<Status>(),
        },
        "x-kubernetes-validations": [{
            "rule": format!("self.metadata.name.matches('^[a-z]([-a-z0-9]{{0,{}}}[a-z0-9])?$')", LONGEST_NAME - 2),
            "message": name_rule(),
        }, {
            "rule": format!(
                "self.?spec.?catalog.?postgres.hasValue() || !oldSelf.?spec.?catalog.?postgres.hasValue() || \
                 oldSelf.?status.?conditions.hasValue() && oldSelf.status.conditions.exists(c, c.type == '{CATALOG_MOVING}')"
            ),
            "message": "spec.catalog.postgres cannot be removed once the catalog is there, since none moves back to \
                        etcd; create another store and copy the data to it",
        }],
    });
    with_schema::<ElasticStore>(&schema)
}

/// The CustomResourceDefinition of `BucketAccess`.
pub fn access_definition() -> Value {
    with_schema::<BucketAccess>(&json!({
        "description": "Keys for one bucket of an ElasticStore, in a Secret of the same name and namespace as this.",
        "type": "object",
        "required": ["spec"],
        "properties": {"spec": structural::<AccessSpec>(), "status": status_schema::<AccessStatus>()},
    }))
}

fn with_schema<K: CustomResourceExt>(schema: &Value) -> Value {
    let mut definition = json!(K::crd());
    definition["spec"]["versions"][0]["schema"] = json!({"openAPIV3Schema": schema});
    definition
}

/// The status types have defaults only so that any status can be read.
fn without_defaults(schema: &mut Value) {
    if let Some(fields) = schema.as_object_mut() {
        fields.remove("default");
        fields.values_mut().for_each(without_defaults);
    }
}
