//! Reads and writes YAML. No other module uses `serde_yaml`, which is no longer maintained.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::operator::{ElasticStore, definition};

const MAX_BYTES: u64 = 4 << 20;
const API_VERSION: &str = "elasticstore.dev/v1alpha1";

pub fn yaml(value: &impl Serialize) -> anyhow::Result<String> {
    Ok(serde_yaml::to_string(value)?)
}

/// The one ElasticStore in a file, checked and with its defaults.
pub fn read(path: &Path) -> anyhow::Result<ElasticStore> {
    let read = || {
        let source: Box<dyn Read> =
            if path == Path::new("-") { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(path)?) };
        let mut bytes = Vec::new();
        source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is over 4 MiB, and so no spec");
        parse(&decode(&bytes)?)
    };
    read().with_context(|| path.display().to_string())
}

fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes.into()).ok(),
    };
    Ok(text.context("it is neither UTF-8 nor UTF-16; save it as UTF-8")?.trim_start_matches('\u{feff}').into())
}

pub fn parse(text: &str) -> anyhow::Result<ElasticStore> {
    let mut stores = Vec::new();
    for document in serde_yaml::Deserializer::from_str(text) {
        let mut document = serde_yaml::Value::deserialize(document)?;
        document.apply_merge()?;
        let mut document = serde_json::to_value(document)?;
        let items = if document["kind"] == "List" { document["items"].take() } else { vec![document].into() };
        stores.extend(items.as_array().into_iter().flatten().filter(|item| item["kind"] == "ElasticStore").cloned());
    }
    let mut object = match <[Value; 1]>::try_from(stores) {
        Ok([object]) => object,
        Err(stores) if stores.is_empty() => bail!("it has no document with `kind: ElasticStore`"),
        Err(stores) => bail!("it has {} ElasticStores; give each a file of its own", stores.len()),
    };
    let at = |problem: String| match line_of(text, problem.split(':').next().unwrap_or_default()) {
        Some(line) => anyhow!("line {line}: {problem}"),
        None => anyhow!(problem),
    };
    if object["apiVersion"] != API_VERSION {
        return Err(at(format!("apiVersion: must be {API_VERSION}")));
    }
    let mut schema = definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
    for unchecked in ["apiVersion", "kind", "metadata", "status"] {
        schema["properties"][unchecked] = serde_json::json!({});
    }
    object["status"] = Value::Null;
    prune(&mut object, &schema, "").map_err(at)?;
    let store: ElasticStore = serde_path_to_error::deserialize(object).map_err(|error| at(error.to_string()))?;
    ElasticStore::check_name(store.metadata.name.as_deref().unwrap_or_default())
        .map_err(|rule| at(format!("metadata.name: {rule}")))?;
    store.spec.wanted().map_err(|invalid| at(invalid.to_string()))?;
    Ok(store)
}

/// Drops fields that are null, as the API server does, and refuses those that the schema lacks.
fn prune(value: &mut Value, schema: &Value, path: &str) -> Result<(), String> {
    match (value, schema["properties"].as_object()) {
        (Value::Array(items), _) => items.iter_mut().try_for_each(|item| prune(item, &schema["items"], path)),
        (Value::Object(fields), Some(known)) => {
            for (name, field) in fields.iter_mut() {
                let Some(schema) = known.get(name) else {
                    let likeness = |other: &&String| {
                        (strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase()) * 100.0) as u32
                    };
                    let all =
                        || format!("the fields here are {}", known.keys().cloned().collect::<Vec<_>>().join(", "));
                    let advice = known
                        .keys()
                        .max_by_key(likeness)
                        .filter(|best| likeness(best) > 80)
                        .map_or_else(all, |best| format!("did you mean {best}?"));
                    return Err(format!("{path}{name}: no such field; {advice}"));
                };
                prune(field, schema, &format!("{path}{name}."))?;
            }
            fields.retain(|_, field| !field.is_null());
            Ok(())
        }
        _ => Ok(()),
    }
}

/// The line of a dotted path's last key. The parser keeps no positions, so this searches the text.
fn line_of(text: &str, path: &str) -> Option<usize> {
    let kind = text.find("kind: ElasticStore").unwrap_or(0);
    let mut at = text[..kind].rfind("\n---").unwrap_or(0);
    for key in path.split('.') {
        let is_key = |&(found, _): &(usize, &str)| {
            let (before, after) = (&text[..at + found], &text[at + found + key.len()..]);
            let in_comment = before.rsplit('\n').next().is_some_and(|line| line.contains('#'));
            !in_comment && !before.ends_with(char::is_alphanumeric) && after.trim_start_matches('"').starts_with(':')
        };
        at += text[at..].match_indices(key).find(is_key)?.0;
    }
    Some(text[..at].matches('\n').count() + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPEC: &str = "# replicas: 1\napiVersion: elasticstore.dev/v1alpha1\nkind: ElasticStore\nmetadata: {name: scratch}\nspec:\n  replicas: 6\n  storage:\n    size: 2Gi\n";

    #[test]
    fn the_shipped_definitions_are_what_the_types_generate() {
        let generated = yaml(&definition()).unwrap();
        assert!(
            include_str!("../../crds/elasticstores.yaml") == generated,
            "run: cargo run -- crd >crds/elasticstores.yaml"
        );
    }

    #[test]
    fn a_spec_reads_the_same_however_it_was_saved() {
        let expected = parse(SPEC).unwrap().spec;
        assert_eq!((expected.replicas, expected.replication_factor), (6, 3));
        let marked = format!("\u{feff}{}", SPEC.replace('\n', "\r\n"));
        let listed = format!("kind: List\nitems:\n- {}\n", serde_json::to_string(&parse(SPEC).unwrap()).unwrap());
        for bytes in [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            format!("---\nkind: Namespace\n---\n{SPEC}  rescale:\nstatus: {{phase: Whatever}}\n---\n").into_bytes(),
            listed.into_bytes(),
        ] {
            assert_eq!(parse(&decode(&bytes).unwrap()).unwrap().spec, expected);
        }
    }

    #[test]
    fn a_mistake_names_its_line_its_field_and_the_remedy() {
        for (right, wrong, message) in [
            ("  replicas: 6", "  replica: 6", "line 6: spec.replica: no such field; did you mean replicas?"),
            ("replicas: 6", "replicas: 2", "line 6: spec.replicas: 2 pods cannot hold 3 copies"),
            ("replicas: 6", "replicas: six", "line 6: spec.replicas: invalid type"),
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
            ("scratch", "Scratch", "line 4: metadata.name: the name must be"),
            ("v1alpha1", "v1", "line 2: apiVersion: must be"),
        ] {
            let error = parse(&SPEC.replace(right, wrong)).unwrap_err().to_string();
            assert!(error.starts_with(message), "{error}");
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn a_mangled_spec_is_refused_or_valid_and_prints_as_itself(bytes in crate::fuzz::mangled(examples())) {
            if let Ok(store) = decode(&bytes).and_then(|text| parse(&text)) {
                proptest::prop_assert!(store.spec.wanted().is_ok());
                proptest::prop_assert_eq!(parse(&yaml(&store).unwrap()).unwrap().spec, store.spec);
            }
        }
    }

    fn examples() -> Vec<Vec<u8>> {
        ["dev", "memory", "nvme"].map(|name| std::fs::read(format!("examples/{name}.yaml")).unwrap()).into()
    }
}
