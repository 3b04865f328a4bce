//! YAML as `kubectl` reads it, with the line of every field.
//!
//! A file must mean the same to `elasticstore validate` as to `kubectl apply`. `kubectl` parses with a port of libyaml,
//! and so does this module: parsers of YAML 1.2 refuse files that libyaml reads, such as one with `"fast"# comment`.
//! What is left to do here is what `kubectl` adds to libyaml: it cuts a file into parts, follows aliases and merge
//! keys, and gives unquoted words their meaning in YAML 1.1, where `no` is false and `010` is 8.
//!
//! No other module uses `serde_yaml`, which is no longer maintained and here only writes. It cannot do the reading,
//! because it tells neither the line of a field nor whether a word was in quotes.

use std::collections::{HashMap, HashSet};
use std::io::{Chain, Read};

use anyhow::{Context, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use libyaml_safer::{Encoding, Event, EventData, Mark, Parser, ScalarStyle};
use serde::Serialize;
use serde_json::{Map, Value};

const MAX_DEPTH: usize = 64;
/// Aliases and long keys can make a small file stand for a vast one. Each value counts as its path plus `VALUE_BYTES`.
const MAX_BYTES: usize = 64 << 20;
const VALUE_BYTES: usize = 64;
/// What `!!` stands for in a tag such as `!!str`.
const STANDARD_TAG: &str = "tag:yaml.org,2002:";
const MERGE_KEY: &str = "<<";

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

pub fn read(text: &str) -> anyhow::Result<Vec<Document>> {
    let mut documents = Vec::new();
    let mut spent = 0;
    for part in parts(text) {
        let Some(objects) = json_objects(part) else {
            documents.extend(read_part(part, &mut spent)?);
            continue;
        };
        for (source, object) in objects {
            let mut read = read_part(source, &mut spent);
            // Some JSON is not YAML, such as an emoji written as two escapes. Writing it anew mends that, at the price
            // that all its fields seem to be on its first line.
            if read.as_ref().is_err_and(|error| error.is::<SyntaxError>()) {
                read = read_part(Part { text: &object.to_string(), ..source }, &mut spent);
            }
            documents.extend(read?);
        }
    }
    Ok(documents)
}

fn read_part(part: Part<'_>, spent: &mut usize) -> anyhow::Result<Vec<Document>> {
    // libyaml-safer 0.3 panics at a tag that touches a comma, as in `[!a, b]`. Only a parser can tell a tag from text,
    // so a copy with a space before such commas is read first. `Reader::next` refuses the tag there.
    let spaced = space_commas_after_tags(part.text);
    if spaced != part.text {
        Reader::new(Part { text: &spaced, ..part }, spent).documents()?;
    }
    Reader::new(part, spent).documents()
}

/// Puts a space before each comma that may follow a tag, whether short (`!a`) or written in full (`!<a>`).
fn space_commas_after_tags(text: &str) -> String {
    let mut spaced = String::new();
    for piece in text.split_inclusive(',') {
        let word = piece.rsplit([' ', '\t', '\n']).next().unwrap_or_default();
        let is_inside_tag = word.ends_with("!<tag:yaml.org,");
        let may_follow_tag = word.contains('!') || word.ends_with(">,");
        if may_follow_tag && !is_inside_tag {
            spaced += &piece.replace(',', " ,");
        } else {
            spaced += piece;
        }
    }
    spaced
}

/// A stretch of a file that is parsed by itself.
#[derive(Clone, Copy)]
struct Part<'a> {
    text: &'a str,
    first_line: usize,
}

/// Cuts at each line of `---`, as `kubectl` does before it parses. Unlike YAML, it allows `---# comment`.
fn parts(text: &str) -> Vec<Part<'_>> {
    let mut parts = Vec::new();
    let mut first_line = 1;
    let mut start = 0;
    let mut end = 0;
    for (number, line) in (1..).zip(text.split_inclusive('\n')) {
        if line.strip_prefix("---").map(str::trim).is_some_and(|rest| rest.is_empty() || rest.starts_with('#')) {
            parts.push(Part { text: &text[start..end], first_line });
            first_line = number + 1;
            start = end + line.len();
        }
        end += line.len();
    }
    parts.push(Part { text: &text[start..], first_line });
    parts
}

/// `kubectl` also reads JSON objects that follow each other with no `---`, as `jq` prints them.
/// Returns each with its source, or `None` if the part is anything else.
fn json_objects(part: Part<'_>) -> Option<Vec<(Part<'_>, Value)>> {
    let mut stream = serde_json::Deserializer::from_str(part.text).into_iter::<Value>();
    let mut objects = Vec::new();
    let mut line = part.first_line;
    let mut start = 0;
    while let Some(object) = stream.next() {
        let object = object.ok().filter(Value::is_object)?;
        let source = &part.text[start..stream.byte_offset()];
        let text = source.trim_start();
        line += source.matches('\n').count();
        objects.push((Part { text, first_line: line - text.matches('\n').count() }, object));
        start = stream.byte_offset();
    }
    Some(objects)
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}; {advice}")]
struct SyntaxError {
    line: usize,
    problem: String,
    advice: &'static str,
}

impl Part<'_> {
    fn line(self, mark: Mark) -> usize {
        self.first_line + mark.line as usize
    }

    fn explain(self, error: &libyaml_safer::Error) -> SyntaxError {
        let mut problem = error.problem().to_string();
        let Some(mark) = error.problem_mark() else {
            // libyaml gives no place for a character that it forbids.
            let is_forbidden = |c: char| c.is_control() && !"\t\r\u{85}".contains(c);
            let index = self.text.lines().position(|line| line.contains(is_forbidden)).unwrap_or(0);
            return SyntaxError { line: self.first_line + index, problem, advice: "type that line again" };
        };
        // An open quote or bracket is noticed only later, so its own line is the one to look at.
        if let Some((context, start)) = error.context().zip(error.context_mark())
            && start.line != mark.line
        {
            problem += &format!(" {context} that starts on line {}", self.line(start));
        }
        let near: String = self.text.lines().skip((mark.line as usize).saturating_sub(1)).take(2).collect();
        let advice = if problem.contains("escape") {
            "in double quotes, write \\\\ for a backslash, and put none before an apostrophe"
        } else if near.contains('\t') {
            "indent with spaces, not tabs"
        } else if near.contains('\u{a0}') {
            "it has a no-break space; type that line again"
        } else if near.starts_with('%') {
            "remove the line that starts with %, which kubectl does not read either"
        } else {
            "check the indentation, quotes and brackets there"
        };
        SyntaxError { line: self.line(mark), problem, advice }
    }
}

/// Ends the text with a line break if it has none. `kubectl` does so too, and libyaml-safer relies on it.
fn parser(text: &str) -> Parser<Chain<&[u8], &[u8]>> {
    let ending = if text.ends_with('\n') { "" } else { "\n" };
    let mut parser = Parser::new();
    parser.set_encoding(Encoding::Utf8);
    parser.set_input(text.as_bytes().chain(ending.as_bytes()));
    parser
}

/// Builds values from libyaml's events.
struct Reader<'a> {
    part: Part<'a>,
    parser: Parser<Chain<&'a [u8], &'a [u8]>>,
    /// The line of the latest event.
    line: usize,
    anchors: HashMap<String, Value>,
    lines: HashMap<String, usize>,
    /// How much of `MAX_BYTES` the whole file has used.
    spent: &'a mut usize,
}

impl<'a> Reader<'a> {
    fn new(part: Part<'a>, spent: &'a mut usize) -> Self {
        let parser = parser(part.text);
        Self { part, parser, line: part.first_line, anchors: HashMap::new(), lines: HashMap::new(), spent }
    }

    fn documents(mut self) -> anyhow::Result<Vec<Document>> {
        let mut documents = Vec::new();
        loop {
            match self.next()? {
                EventData::StreamEnd => return Ok(documents),
                EventData::StreamStart { .. } | EventData::DocumentStart { .. } | EventData::DocumentEnd { .. } => {}
                first => {
                    let value = self.value(first, "", 0)?;
                    documents.push(Document { value, lines: std::mem::take(&mut self.lines) });
                }
            }
        }
    }

    fn next(&mut self) -> anyhow::Result<EventData> {
        let event = self.parser.parse().map_err(|error| self.part.explain(&error))?;
        self.line = self.part.line(event.start_mark);
        if let EventData::Scalar { tag: Some(_), style: ScalarStyle::Plain, value, .. } = &event.data
            && value.is_empty()
            && self.part.text.get(event.end_mark.index as usize..).is_some_and(|rest| rest.starts_with(" ,"))
        {
            bail!(
                "line {}: a word that starts with ! is a tag, and this one has no value; put it in quotes",
                self.line
            );
        }
        Ok(event.data)
    }

    /// Reads the value that starts with the event `first`.
    fn value(&mut self, first: EventData, path: &str, depth: usize) -> anyhow::Result<Value> {
        self.check_depth(depth)?;
        self.spend(path.len() + VALUE_BYTES)?;
        self.lines.entry(path.into()).or_insert(self.line);
        let (value, anchor) = match first {
            EventData::Alias { anchor } => (self.alias(&anchor, path, depth)?, None),
            EventData::Scalar { value, style, tag, anchor, .. } => {
                (scalar(value, style, tag.as_deref()).map_err(|problem| self.error(path, &problem))?, anchor)
            }
            EventData::SequenceStart { anchor, .. } => (self.sequence(path, depth)?.into(), anchor),
            EventData::MappingStart { anchor, .. } => (self.mapping(path, depth)?.into(), anchor),
            _ => return Err(self.error(path, "a value is missing")),
        };
        if let Some(anchor) = anchor {
            self.spend(weight(&value))?;
            self.anchors.insert(anchor, value.clone());
        }
        Ok(value)
    }

    fn alias(&mut self, anchor: &str, path: &str, depth: usize) -> anyhow::Result<Value> {
        let Some(value) = self.anchors.get(anchor).cloned() else {
            let problem = format!("no value above it is marked &{anchor}; mark one, or put *{anchor} in quotes");
            return Err(self.error(path, &problem));
        };
        self.spend(weight(&value))?;
        self.check_depth(depth + nesting(&value))?;
        Ok(value)
    }

    fn sequence(&mut self, path: &str, depth: usize) -> anyhow::Result<Vec<Value>> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                EventData::SequenceEnd => return Ok(items),
                first => items.push(self.value(first, &format!("{path}[{}]", items.len()), depth + 1)?),
            }
        }
    }

    fn mapping(&mut self, path: &str, depth: usize) -> anyhow::Result<Map<String, Value>> {
        let mut fields = Map::new();
        // A field may replace one that was merged in, but not one that was written out.
        let mut written = HashSet::new();
        loop {
            match self.next()? {
                EventData::MappingEnd => return Ok(fields),
                key if is_merge_key(&key) => self.merge(&mut fields, path, depth)?,
                key => {
                    let name = self.name(key, path, depth)?;
                    let path = field(path, &name);
                    if !written.insert(name.clone()) {
                        return Err(self.error(&path, "it is given twice; remove one"));
                    }
                    self.lines.insert(path.clone(), self.line);
                    let first = self.next()?;
                    fields.insert(name, self.value(first, &path, depth + 1)?);
                }
            }
        }
    }

    /// Keys are read like values and then turned into text, so `yes: 1` has the key `true`.
    fn name(&mut self, key: EventData, path: &str, depth: usize) -> anyhow::Result<String> {
        match self.value(key, path, depth)? {
            Value::String(name) => Ok(name),
            word @ (Value::Bool(_) | Value::Number(_)) => Ok(word.to_string()),
            Value::Null => Err(self.error(path, "a key is empty or null; name it, or put it in quotes")),
            _ => Err(self.error(path, "a key must be text; if this is a template, render it first")),
        }
    }

    /// To `kubectl`, though not in the standard, `<<` also replaces the fields that are written above it.
    fn merge(&mut self, fields: &mut Map<String, Value>, path: &str, depth: usize) -> anyhow::Result<()> {
        let line = self.line;
        let key_path = field(path, MERGE_KEY);
        let first = self.next()?;
        let sources = match self.value(first, &key_path, depth + 1)? {
            Value::Array(several) => several,
            one => vec![one],
        };
        // Of several sources the first wins, so it goes in last.
        for source in sources.into_iter().rev() {
            let Value::Object(source) = source else {
                bail!("line {line}: {key_path}: only sets of fields can be merged; name one, as in `<<: *defaults`");
            };
            for (name, value) in source {
                self.spend(path.len())?;
                self.lines.insert(field(path, &name), line);
                fields.insert(name, value);
            }
        }
        Ok(())
    }

    fn check_depth(&self, depth: usize) -> anyhow::Result<()> {
        ensure!(depth < MAX_DEPTH, "line {}: it is nested over {MAX_DEPTH} levels deep; check the brackets", self.line);
        Ok(())
    }

    fn spend(&mut self, bytes: usize) -> anyhow::Result<()> {
        *self.spent += bytes;
        let line = self.line;
        ensure!(
            *self.spent <= MAX_BYTES,
            "line {line}: it stands for over 64 MiB; give the ElasticStore a file of its own"
        );
        Ok(())
    }

    fn error(&self, path: &str, problem: &str) -> anyhow::Error {
        let line = self.line;
        if path.is_empty() { anyhow!("line {line}: {problem}") } else { anyhow!("line {line}: {path}: {problem}") }
    }
}

fn is_merge_key(key: &EventData) -> bool {
    matches!(key, EventData::Scalar { value, style: ScalarStyle::Plain, .. } if value == MERGE_KEY)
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

fn scalar(text: String, style: ScalarStyle, tag: Option<&str>) -> Result<Value, String> {
    let Some(tag) = tag else {
        if style != ScalarStyle::Plain {
            return Ok(text.into());
        }
        if is_beyond_json(&text) {
            return Err(format!("{text} is a number that JSON cannot hold; write another, or put it in quotes"));
        }
        return Ok(plain(&text).unwrap_or_else(|| text.into()));
    };
    let kind = tag.strip_prefix(STANDARD_TAG).unwrap_or_default();
    let value = match kind {
        "null" => plain(&text).filter(Value::is_null),
        "bool" => plain(&text).filter(Value::is_boolean),
        "int" => plain(&text).filter(Value::is_i64),
        "float" => plain(&text).filter(Value::is_number),
        "binary" => {
            let bytes = BASE64_STANDARD.decode(text.replace('\n', "")).ok();
            bytes.map(|bytes| String::from_utf8_lossy(&bytes).into())
        }
        _ => return Ok(text.into()),
    };
    value.ok_or_else(|| format!("{text:?} is not a !!{kind}; correct it, or remove the tag"))
}

fn is_beyond_json(word: &str) -> bool {
    let unsigned = word.strip_prefix(['+', '-']).unwrap_or(word);
    matches!(unsigned, ".inf" | ".Inf" | ".INF") || matches!(word, ".nan" | ".NaN" | ".NAN")
}

/// What an unquoted word stands for, unless it is text.
fn plain(word: &str) -> Option<Value> {
    match word {
        "" | "~" | "null" | "Null" | "NULL" => Some(Value::Null),
        "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" | "true" | "True" | "TRUE" => Some(true.into()),
        "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" | "false" | "False" | "FALSE" => Some(false.into()),
        _ if word.starts_with('_') || word.starts_with("._") => None,
        _ => number(&word.replace('_', "")),
    }
}

fn number(word: &str) -> Option<Value> {
    let digits = word.strip_prefix(['+', '-']).unwrap_or(word);
    if !digits.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        return None;
    }
    let digits = digits.to_ascii_lowercase();
    let sign = if word.starts_with('-') { "-" } else { "+" };
    let mut bases = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)].into_iter();
    let whole = bases
        .find_map(|(prefix, base)| i64::from_str_radix(&format!("{sign}{}", digits.strip_prefix(prefix)?), base).ok());
    if let Some(whole) = whole {
        return Some(whole.into());
    }
    // On its way through JSON, 6.0 becomes 6.
    let real = word.parse::<f64>().ok().filter(|real| real.is_finite())?;
    Some(if real.fract() == 0.0 && real.abs() < 9e18 { (real as i64).into() } else { real.into() })
}

pub fn write(value: &impl Serialize) -> anyhow::Result<String> {
    let text = serde_yaml::to_string(value)?;
    let mut quoted = String::new();
    let mut copied = 0;
    for event in parser(&text) {
        let Event { data, start_mark, end_mark, .. } = event?;
        if let EventData::Scalar { value: word, style: ScalarStyle::Plain, .. } = data
            && needs_quotes(&word)
        {
            quoted += text.get(copied..start_mark.index as usize).context("libyaml misplaced a word")?;
            quoted += &format!("'{word}'");
            copied = end_mark.index as usize;
        }
    }
    quoted += text.get(copied..).context("libyaml misplaced a word")?;
    Ok(quoted)
}

/// `serde_yaml` writes version 1.2, in which words such as `no` are text without quotes.
fn needs_quotes(word: &str) -> bool {
    let has_meaning = word == MERGE_KEY || plain(word).is_some();
    has_meaning && matches!(serde_yaml::from_str(word), Ok(serde_yaml::Value::String(_)))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn values(text: &str) -> Vec<Value> {
        read(text).unwrap().into_iter().map(|document| document.value).collect()
    }

    #[test]
    fn words_mean_what_they_do_to_kubectl_and_text_stays_text() {
        let words = read("[yes, Off, 'no', 010, 0x10, 1_000, 6.0, 0.5, 08:30, ~, 1e3, 2Gi, !!str 5, nO]").unwrap();
        assert_eq!(
            words[0].value,
            json!([true, false, "no", 8, 16, 1000, 6, 0.5, "08:30", null, 1000, "2Gi", "5", "nO"])
        );
        let texts = json!({"é": ["no", "1_0", "010", "y"], "on": true, "<<": "0X1f"});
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

    /// The values are what `kubectl patch --local` 1.34 prints.
    #[test]
    fn what_kubectl_reads_is_read_the_same() {
        for (text, expected) in [
            ("\"a\"# comment", json!("a")),
            ("[a,# comment\n b]# comment", json!(["a", "b"])),
            ("a# text", json!("a# text")),
            ("[\na,\n\tb\n]", json!(["a", "b"])),
            ("{\na: 1\n}", json!({"a": 1})),
            ("\"a\nb\"", json!("a b")),
            ("|# comment\n  no line break follows", json!("no line break follows\n")),
            ("[08, 0X1f, -0b11, ._5, 2001-12-14]", json!([8, 31, -3, "._5", "2001-12-14"])),
            ("[!!str yes, !!int '5', !other 5, !!binary aGk=]", json!(["yes", 5, "5", "hi"])),
            ("['a!', b!, !<tag:yaml.org,2002:str> 5] # c!,", json!(["a!", "b!", "5"])),
            ("{yes: 1, 010: 2, 'on': 3}", json!({"true": 1, "8": 2, "on": 3})),
            ("[{&key a: 1}, {*key : 2}]", json!([{"a": 1}, {"a": 2}])),
            ("[&a 1, &a 2, &b 3, *a]", json!([1, 2, 3, 2])),
            ("{a: 2, <<: {a: 1}}", json!({"a": 1})),
            ("{<<: [{a: 1}, {a: 2, b: 3}]}", json!({"a": 1, "b": 3})),
            ("{'<<': {a: 1}}", json!({"<<": {"a": 1}})),
        ] {
            assert_eq!(values(&format!("v: {text}")), [json!({"v": expected})], "{text}");
        }
    }

    #[test]
    fn each_document_keeps_the_lines_of_the_file() {
        let documents = read("a: 1\n---# JSON follows\n{\n\t\"a\": 2\n}\n{\"a\": 3}\n---\n\n<<: {a: 4}").unwrap();
        let found: Vec<_> = documents.iter().map(|each| (each.value["a"].as_i64(), each.line("a"))).collect();
        assert_eq!(found, [(Some(1), Some(1)), (Some(2), Some(4)), (Some(3), Some(6)), (Some(4), Some(9))]);
    }

    #[test]
    fn json_that_is_not_yaml_is_read_too() {
        assert_eq!(values(r#"{"a": "\ud83d\ude00", "b": 6.0}"#), [json!({"a": "😀", "b": 6})]);
    }

    #[test]
    fn a_refusal_names_the_line_and_the_remedy() {
        for (text, start, remedy) in [
            ("a:\n\tb: 1", "line 2: ", "spaces, not tabs"),
            ("a: 1\n---\nb: \"open\nc: 1", "line 5: ", "starts on line 3"),
            ("a: 1\nb: \"C:\\data\"", "line 2: ", "for a backslash"),
            ("a: 1\nb: \u{7}", "line 2: ", "type that line again"),
            ("%YAML 1.1\n---\na: 1", "line 2: ", "remove the line"),
            ("a: 1\nb: [!c, d]", "line 2: ", "in quotes"),
            ("a: [!<tag:yaml.org,2002:str>, b]", "line 1: ", "in quotes"),
            ("a: &a 1\n---\nb: *a", "line 3: b: ", "marked &a"),
            ("a: {{ .Values.a }}", "line 1: a: ", "render it first"),
            ("a: {<<: 5}", "line 1: a.<<: ", "*defaults"),
            ("a: .inf", "line 1: a: ", "in quotes"),
            ("a: !!int x", "line 1: a: ", "remove the tag"),
            ("{\"a\": 1,\n\"a\": 2}", "line 2: a: ", "remove one"),
        ] {
            let error = read(text).err().expect(text).to_string();
            assert!(error.starts_with(start) && error.contains(remedy), "{error}");
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::fuzz::seeded(512))]

        #[test]
        fn whatever_is_read_is_written_as_itself(text in "([-?:,\\[\\]{}#&*!|<>'\"%\\\\ \t\n.01ané]|: |<<|---|!!str ){0,16}") {
            for document in read(&text).unwrap_or_default().into_iter().filter(|document| document.value.is_object()) {
                proptest::prop_assert_eq!(values(&write(&document.value).unwrap()), [document.value]);
            }
        }
    }
}
