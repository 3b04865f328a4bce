//! YAML as `kubectl` reads it, which is version 1.1, with the line of every field.
//! No other module uses `serde_yaml`, which is no longer maintained and here only writes.

use std::collections::HashMap;

use anyhow::{Context, anyhow, bail, ensure};
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};
use serde::Serialize;
use serde_json::{Map, Value};

const MAX_DEPTH: usize = 64;
/// Aliases and long keys can make a small file stand for a vast one. A value counts as its path and so much.
const MAX_BYTES: usize = 64 << 20;
const VALUE_BYTES: usize = 64;

pub struct Document {
    pub value: Value,
    /// By paths such as `spec.pod.tolerations[0].key`.
    lines: HashMap<String, usize>,
}

impl Document {
    /// The line of the field, or else of the nearest one around it.
    pub fn line(&self, path: &str) -> Option<usize> {
        let ends = path.rmatch_indices(['.', '[']).map(|(end, _)| end);
        [path.len()].into_iter().chain(ends).chain([0]).find_map(|end| self.lines.get(&path[..end]).copied())
    }
}

pub fn field(path: &str, name: &str) -> String {
    if path.is_empty() { name.into() } else { format!("{path}.{name}") }
}

struct Reader<'a> {
    events: Parser<'a, StrInput<'a>>,
    text: &'a str,
    anchors: HashMap<usize, Value>,
    bytes: usize,
    lines: HashMap<String, usize>,
}

pub fn read(text: &str) -> anyhow::Result<Vec<Document>> {
    let anchors = HashMap::new();
    let lines = HashMap::new();
    let mut documents = Vec::new();
    let mut reader = Reader { events: Parser::new_from_str(text), text, anchors, bytes: 0, lines };
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd | Event::Nothing, _) => {}
            first => {
                let value = reader.value(first, "", 0)?;
                documents.push(Document { value, lines: std::mem::take(&mut reader.lines) });
            }
        }
    }
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> anyhow::Result<(Event<'a>, usize)> {
        let (event, span) = self.events.next().context("it ends too soon")?.map_err(|error| {
            let line = error.marker().line();
            let near = self.text.lines().skip(line.saturating_sub(2)).take(2).collect::<String>();
            let advice = match () {
                () if near.contains('\t') => "indent with spaces, not tabs",
                () if near.contains('\u{a0}') => "it has a no-break space; type that line again",
                () => "check the indentation, quotes and brackets there",
            };
            anyhow!("line {line}: {}; {advice}", error.info())
        })?;
        Ok((event, span.start.line()))
    }

    fn value(&mut self, (first, line): (Event<'a>, usize), path: &str, depth: usize) -> anyhow::Result<Value> {
        ensure!(depth < MAX_DEPTH, "line {line}: it is nested over {MAX_DEPTH} levels deep");
        self.spend(path.len() + VALUE_BYTES, line)?;
        self.lines.entry(path.into()).or_insert(line);
        let (value, anchor) = match first {
            Event::Alias(anchor) => {
                let value = self
                    .anchors
                    .get(&anchor)
                    .with_context(|| format!("line {line}: the alias is inside its anchor"))?;
                let value = value.clone();
                self.spend(weight(&value), line)?;
                ensure!(depth + nesting(&value) < MAX_DEPTH, "line {line}: it is nested over {MAX_DEPTH} levels deep");
                return Ok(value);
            }
            Event::Scalar(text, style, anchor, tag) => {
                let is_plain = tag.map_or(style == ScalarStyle::Plain, |tag| tag.suffix != "str");
                (plain(&text).filter(|_| is_plain).unwrap_or_else(|| text.into()), anchor)
            }
            Event::SequenceStart(anchor, _) => {
                let mut items = Vec::new();
                while let next = self.next()?
                    && next.0 != Event::SequenceEnd
                {
                    items.push(self.value(next, &format!("{path}[{}]", items.len()), depth + 1)?);
                }
                (items.into(), anchor)
            }
            Event::MappingStart(anchor, _) => (self.mapping(path, depth)?.into(), anchor),
            _ => bail!("line {line}: a value is missing"),
        };
        if anchor > 0 {
            self.spend(weight(&value), line)?;
            self.anchors.insert(anchor, value.clone());
        }
        Ok(value)
    }

    fn spend(&mut self, bytes: usize, line: usize) -> anyhow::Result<()> {
        self.bytes += bytes;
        ensure!(
            self.bytes <= MAX_BYTES,
            "line {line}: it stands for over 64 MiB; give the ElasticStore a file of its own"
        );
        Ok(())
    }

    fn mapping(&mut self, path: &str, depth: usize) -> anyhow::Result<Map<String, Value>> {
        let mut fields = Map::new();
        let mut merged = Vec::new();
        loop {
            let (name, line) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(name, ..), line) => (name.into_owned(), line),
                (_, line) => bail!("line {line}: a key must be text; if this is a template, render it first"),
            };
            let path = field(path, &name);
            let next = self.next()?;
            ensure!(!fields.contains_key(&name), "line {line}: {path}: it is given twice; remove one");
            self.lines.insert(path.clone(), line);
            match self.value(next, &path, depth + 1)? {
                Value::Array(several) if name == "<<" => merged.extend(several),
                one if name == "<<" => merged.push(one),
                value => drop(fields.insert(name, value)),
            }
        }
        for (name, value) in merged.iter().filter_map(Value::as_object).flatten() {
            fields.entry(name).or_insert(value.clone());
        }
        Ok(fields)
    }
}

fn weight(value: &Value) -> usize {
    VALUE_BYTES
        + match value {
            Value::Array(items) => items.iter().map(weight).sum(),
            Value::Object(fields) => fields.iter().map(|(name, value)| name.len() + weight(value)).sum(),
            other => other.as_str().map_or(0, str::len),
        }
}

fn nesting(value: &Value) -> usize {
    let inside = value.as_array().into_iter().flatten().chain(value.as_object().into_iter().flat_map(Map::values));
    inside.map(|inner| 1 + nesting(inner)).max().unwrap_or(0)
}

/// What an unquoted word stands for, unless it is text.
fn plain(word: &str) -> Option<Value> {
    let is = |words: &[&str]| {
        words.iter().any(|each| {
            [each.to_string(), each.to_uppercase(), each[..1].to_uppercase() + &each[1..]].contains(&word.into())
        })
    };
    if word.is_empty() || is(&["~", "null"]) {
        return Some(Value::Null);
    } else if is(&["y", "yes", "on", "true", "n", "no", "off", "false"]) {
        return Some(is(&["y", "yes", "on", "true"]).into());
    }
    let number = word.replace('_', "");
    let digits = number.strip_prefix(['+', '-']).unwrap_or(&number);
    if word.starts_with('_') || !digits.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        return None;
    }
    let mut bases = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)].into_iter();
    let whole = bases.find_map(|(prefix, base)| {
        i64::from_str_radix(digits.strip_prefix(prefix).filter(|rest| !rest.starts_with(['+', '-']))?, base).ok()
    });
    if let Some(whole) = whole {
        return Some(if number.starts_with('-') { -whole } else { whole }.into());
    }
    // On its way through JSON, 6.0 becomes 6.
    let real = number.parse::<f64>().ok().filter(|real| real.is_finite())?;
    Some(if real.fract() == 0.0 && real.abs() < 9e18 { (real as i64).into() } else { real.into() })
}

pub fn write(value: &impl Serialize) -> anyhow::Result<String> {
    let text = serde_yaml::to_string(value)?;
    let mut lines: Vec<String> = text.split('\n').map(Into::into).collect();
    // It writes version 1.2, which leaves words such as `no` unquoted.
    for (event, span) in Parser::new_from_str(&text).collect::<Result<Vec<_>, _>>()?.into_iter().rev() {
        if let Event::Scalar(word, ScalarStyle::Plain, ..) = event
            && plain(&word).is_some()
            && matches!(serde_yaml::from_str(&word), Ok(serde_yaml::Value::String(_)))
            && let Some(line) = lines.get_mut(span.start.line() - 1)
            && let Some((at, _)) = line.char_indices().nth(span.start.col())
            && line[at..].starts_with(&*word)
        {
            line.replace_range(at..at + word.len(), &format!("'{word}'"));
        }
    }
    Ok(lines.join("\n"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn words_mean_what_they_do_to_kubectl_and_text_stays_text() {
        let words = read("[yes, Off, 'no', 010, 0x10, 1_000, 6.0, 0.5, 08:30, ~, 1e3, 2Gi, !!str 5, nO]").unwrap();
        assert_eq!(
            words[0].value,
            json!([true, false, "no", 8, 16, 1000, 6, 0.5, "08:30", null, 1000, "2Gi", "5", "nO"])
        );
        let texts = json!({"é": ["no", "1_0", "010", "y"], "on": true});
        assert_eq!(read(&write(&texts).unwrap()).unwrap()[0].value, texts);
    }

    #[test]
    fn aliases_are_followed_within_limits() {
        let merged = read("a: &a {x: 1, z: 2}\nb: {<<: *a, z: 3}").unwrap();
        assert_eq!(merged[0].value["b"], json!({"x": 1, "z": 3}));
        let doubling: String = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
        assert!(read(&format!("a0: &a0 x\n{doubling}")).is_err_and(|error| error.to_string().contains("64 MiB")));
        assert!(read(&format!("? {}\n: [{}]", "k".repeat(100_000), "1,".repeat(50_000))).is_err());
        assert!(read(&"[".repeat(200)).is_err());
    }
}
