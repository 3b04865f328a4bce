//! Reads ElasticStores from a file, and says where one is wrong.

use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, anyhow, bail, ensure};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Map, Value, json};

use super::text_file;
use super::yaml::{self, field};
use crate::api::{ElasticStore, definition};
use crate::model::Size;

const MAX_SIZE: Size = Size(4 << 20);
const API_VERSION: &str = "elasticstore.dev/v1alpha1";

/// The ElasticStores in a file, checked and with their defaults.
pub fn read_all(path: &Path) -> anyhow::Result<Vec<ElasticStore>> {
    text_file::read(path, MAX_SIZE).and_then(|text| parse(&text)).with_context(|| path.display().to_string())
}

pub fn only(stores: Vec<ElasticStore>) -> anyhow::Result<ElasticStore> {
    match <[_; 1]>::try_from(stores) {
        Ok([store]) => Ok(store),
        Err(stores) => bail!("it has {} ElasticStores; give each a file of its own", stores.len()),
    }
}

/// The definition's, with what the API server checks by itself.
static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    let mut schema = definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
    let metadata = schemars::schema_for!(ObjectMeta).to_value()["properties"].take();
    let names = metadata.as_object().into_iter().flat_map(Map::keys).map(|name| (name.clone(), json!({})));
    schema["properties"]["metadata"]["properties"] = names.collect();
    for unchecked in ["apiVersion", "kind", "status"] {
        schema["properties"][unchecked] = json!({});
    }
    schema
});

pub fn parse(text: &str) -> anyhow::Result<Vec<ElasticStore>> {
    let mut stores = Vec::new();
    for document in yaml::read(text)? {
        let listed = document.value["items"].as_array().into_iter().flatten().enumerate();
        let listed = listed.map(|(index, item)| (format!("items[{index}]"), item));
        for (root, object) in
            [(String::new(), &document.value)].into_iter().chain(listed).filter(|(_, object)| is_ours(object))
        {
            stores.push(check(object.clone(), &SCHEMA).map_err(|problem| {
                let line = document.line(&field(&root, problem.split(": ").next().unwrap_or_default()));
                anyhow!("line {}: {problem}", line.unwrap_or(1))
            })?);
        }
    }
    ensure!(!stores.is_empty(), "it has no document with `kind: ElasticStore`");
    Ok(stores)
}

/// Also if one of the two fields that say so is misspelt.
fn is_ours(object: &Value) -> bool {
    let text = |name| object[name].as_str().unwrap_or_default();
    text("kind") == "ElasticStore"
        || (text("apiVersion").starts_with("elasticstore.dev/") && !text("kind").ends_with("List"))
}

/// A problem starts with its field's path.
fn check(mut object: Value, schema: &Value) -> Result<ElasticStore, String> {
    object["status"] = Value::Null;
    conform(&mut object, schema, "")?;
    for (name, value) in [("apiVersion", API_VERSION), ("kind", "ElasticStore")] {
        if object[name] != value {
            return Err(format!("{name}: must be {value}"));
        }
    }
    let store: ElasticStore = serde_path_to_error::deserialize(object).map_err(|error| error.to_string())?;
    ElasticStore::check_name(store.metadata.name.as_deref().unwrap_or_default())
        .map_err(|rule| format!("metadata.name: {rule}"))?;
    store.spec.wanted().map_err(|invalid| invalid.to_string())?;
    Ok(store)
}

fn likeliest<'a>(given: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    let likeness = |other: &&str| (strsim::jaro_winkler(&given.to_lowercase(), &other.to_lowercase()) * 100.0) as u32;
    let best = known.clone().max_by_key(likeness).filter(|best| likeness(best) > 80);
    best.map_or_else(
        || format!("it may be {}", known.collect::<Vec<_>>().join(", ")),
        |best| format!("did you mean {best}?"),
    )
}

/// Drops fields that are null, as the API server does, and holds the rest to the schema.
fn conform(value: &mut Value, schema: &Value, path: &str) -> Result<(), String> {
    check_one(value, schema).map_err(|problem| format!("{path}: {problem}"))?;
    match value {
        Value::Array(items) => {
            (0..).zip(items).try_for_each(|(index, item)| conform(item, &schema["items"], &format!("{path}[{index}]")))
        }
        Value::Object(fields) => {
            for (name, value) in fields.iter_mut() {
                let path = field(path, name);
                let known = schema["properties"].as_object();
                let schema = match known {
                    Some(known) => known.get(name).ok_or_else(|| {
                        format!("{path}: no such field; {}", likeliest(name, known.keys().map(String::as_str)))
                    })?,
                    None => &schema["additionalProperties"],
                };
                if !value.is_null() {
                    conform(value, schema, &path)?;
                }
            }
            fields.retain(|_, value| !value.is_null());
            let mut required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
            required
                .find(|name| !fields.contains_key(*name))
                .map_or(Ok(()), |name| Err(format!("{}: it is missing", field(path, name))))
        }
        _ => Ok(()),
    }
}

fn check_one(value: &Value, schema: &Value) -> Result<(), String> {
    let is_quantity = schema["x-kubernetes-int-or-string"] == true;
    let expected = match schema["type"].as_str() {
        _ if is_quantity && !value.is_i64() && !value.is_string() => {
            "a whole number, or a quantity in quotes or with a unit"
        }
        Some("integer") if value.as_str().is_some_and(|text| text.parse::<i64>().is_ok()) => "a number without quotes",
        Some("integer") if !value.is_i64() => "a whole number",
        Some("integer") if value.as_f64() < Some(0.0) && schema["minimum"] == 0 => "zero or more",
        Some("number") if !value.is_number() => "a number, with no unit or quotes",
        Some("boolean") if !value.is_boolean() => "true or false, without quotes",
        Some("string") if !value.is_string() => "text; put it in quotes",
        Some("array") if !value.is_array() => "a list",
        Some("object") if !value.is_object() => "a set of fields, each as `name: value`",
        _ => "",
    };
    if !expected.is_empty() {
        return Err(format!("it is {:.60}, but must be {expected}", value.to_string()));
    }
    let Some(text) = value.as_str() else { return Ok(()) };
    if let Some(choices) = schema["enum"].as_array().filter(|choices| !choices.contains(value)) {
        return Err(format!(
            "{text:?} is no choice here; {}",
            likeliest(text, choices.iter().filter_map(Value::as_str))
        ));
    }
    let too_long = schema["maxLength"].as_u64().filter(|most| text.chars().count() as u64 > *most);
    too_long.map_or(Ok(()), |most| Err(format!("it may have {most} characters")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::text_file::decode;
    use crate::client::yaml::{self, field};

    fn one(text: &str) -> anyhow::Result<ElasticStore> {
        only(parse(text)?)
    }

    const SPEC: &str = "# replicas: 1\napiVersion: elasticstore.dev/v1alpha1\nkind: ElasticStore\nmetadata: {name: scratch}\nspec:\n  replicas: 6\n  storage:\n    size: 2Gi\n";

    #[test]
    fn the_shipped_definitions_are_what_the_types_generate() {
        let generated = yaml::write(&definition()).unwrap();
        assert!(
            include_str!("../../crds/elasticstores.yaml") == generated,
            "run: cargo run -- crd >crds/elasticstores.yaml"
        );
    }

    #[test]
    fn a_spec_reads_the_same_however_it_was_saved() {
        let expected = one(SPEC).unwrap().spec;
        assert_eq!((expected.replicas, expected.replication_factor), (6, 3));
        let marked = format!("\u{feff}{}", SPEC.replace('\n', "\r\n"));
        let listed = format!("kind: List\nitems:\n- {}\n", serde_json::to_string(&one(SPEC).unwrap()).unwrap());
        for bytes in [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            format!("---\nkind: Namespace\n---\n{SPEC}  rescale:\nstatus: {{phase: Whatever}}\n---\n").into_bytes(),
            listed.into_bytes(),
        ] {
            assert_eq!(one(&decode(&bytes).unwrap()).unwrap().spec, expected);
        }
    }

    #[test]
    fn a_mistake_names_its_line_its_field_and_the_remedy() {
        for (right, wrong, message) in [
            ("  replicas: 6", "  replica: 6", "line 6: spec.replica: no such field; did you mean replicas?"),
            ("replicas: 6", "replicas: 2", "line 6: spec.replicas: 2 pods cannot hold 3 copies"),
            ("replicas: 6", "replicas: six", "line 6: spec.replicas: it is \"six\", but must be a whole number"),
            (
                "2Gi",
                "2GB",
                "line 8: spec.storage.size: \"2GB\" has a unit that Kubernetes does not know; did you mean 2Gi?",
            ),
            ("2Gi", "100", "line 8: spec.storage.size: \"100\" is only 100 B; the least is 16Mi"),
            (
                "2Gi",
                "2Gi\n  rescale: {maxStepDuration: 1d}",
                "line 9: spec.rescale.maxStepDuration: \"1d\" is not a duration",
            ),
            ("2Gi", "500m", "line 8: spec.storage.size: \"500m\" means thousandths of a byte; did you mean 500Mi?"),
            (
                "size: 2Gi",
                "medium: disk",
                "line 8: spec.storage.medium: \"disk\" is no choice here; did you mean Disk?",
            ),
            ("size: 2Gi", "medium: Disk", "line 7: spec.storage.size: it is missing"),
            ("2Gi", "2Gi\n  replicas: 7", "line 9: spec.replicas: it is given twice"),
            (
                "2Gi",
                "2Gi\n  pod:\n    tolerations:\n    - key: a\n    - kye: b",
                "line 12: spec.pod.tolerations[1].kye: no such",
            ),
            ("2Gi", "2Gi\n  pod: {labels: {spot: yes}}", "line 9: spec.pod.labels.spot: it is true, but must be text"),
            (
                "2Gi",
                "2Gi\n  autoscaling:\n    maxReplicas: 9\n    minReplicas: 2",
                "line 11: spec.autoscaling.minReplicas: must",
            ),
            (
                "{name: scratch}",
                "{name: a, lables: {}}",
                "line 4: metadata.lables: no such field; did you mean labels?",
            ),
            (
                "2Gi",
                "2Gi\n  rescale: {reduceRedundancyTo: 0}",
                "line 9: spec.rescale.reduceRedundancyTo: must be at least 1",
            ),
            (
                "2Gi",
                "2Gi\n  rescale: {reduceRedundancyTo: 4}",
                "line 9: spec.rescale.reduceRedundancyTo: must be at most",
            ),
            ("2Gi", "2Gi\n  rescale: {weights: {load: -1}}", "line 9: spec.rescale.weights.load: must be from 0"),
            ("2Gi", "2Gi\n  balance: {threshold: 10%}", "line 9: spec.balance.threshold: it is \"10%\", but must be"),
            ("kind: ElasticStore", "kind: Elasticstore", "line 3: kind: must be ElasticStore"),
            ("scratch", "Scratch", "line 4: metadata.name: the name must be"),
            ("v1alpha1", "v1", "line 2: apiVersion: must be"),
        ] {
            let error = one(&SPEC.replace(right, wrong)).unwrap_err().to_string();
            assert!(error.starts_with(message), "{error}");
        }
    }

    #[test]
    fn each_of_several_stores_is_checked_at_its_own_lines() {
        assert_eq!(parse(&format!("{SPEC}---\n{SPEC}")).unwrap().len(), 2);
        let error = parse(&format!("{SPEC}---\n{}", SPEC.replace("2Gi", "2GB"))).unwrap_err();
        assert!(error.to_string().starts_with("line 17: spec.storage.size"), "{error}");
    }

    #[test]
    fn kubectl_explain_has_words_for_every_field() {
        fn visit(schema: &Value, path: &str) {
            for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
                assert!(inner["description"].as_str().is_some_and(|text| text.len() > 5), "{path}.{name}");
                visit(inner.get("items").unwrap_or(inner), &field(path, name));
            }
        }
        for part in ["spec", "status"] {
            visit(&definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"][part], part);
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::fuzz::seeded(128))]

        #[test]
        fn a_mangled_spec_is_refused_or_valid_and_prints_as_itself(bytes in crate::fuzz::mangled(examples())) {
            if let Ok(store) = decode(&bytes).and_then(|text| one(&text)) {
                proptest::prop_assert!(store.spec.wanted().is_ok());
                proptest::prop_assert_eq!(one(&yaml::write(&store).unwrap()).unwrap().spec, store.spec);
            }
        }
    }

    fn examples() -> Vec<Vec<u8>> {
        ["autoscaled", "dev", "memory", "nvme"]
            .map(|name| std::fs::read(format!("examples/{name}.yaml")).unwrap())
            .into()
    }
}
