//! An object's tags. They are stored as one attribute, in the form of `x-amz-tagging`.

use std::collections::BTreeMap;

use http::HeaderMap;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use s3s::dto::Tag;
use s3s::{S3Result, s3_error};

use super::headers::Attributes;
use super::query;

/// No header can have this name, so it is never sent as one.
pub const TAGS: &str = ":tags";
const MAX_TAGS: usize = 10;
const MAX_KEY: usize = 128;
const MAX_VALUE: usize = 256;
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'&').add(b'=').add(b'+');

/// The attribute for these tags; none if there are none.
pub fn store(tags: impl IntoIterator<Item = (String, String)>) -> S3Result<Option<String>> {
    let mut checked = BTreeMap::new();
    for (key, value) in tags {
        let is_legal = |text: &str, most| {
            let is_allowed = |c: char| c.is_alphanumeric() || " +-=._:/@".contains(c);
            text.encode_utf16().count() <= most && text.chars().all(is_allowed)
        };
        if key.is_empty() || key.starts_with("aws:") || !is_legal(&key, MAX_KEY) || !is_legal(&value, MAX_VALUE) {
            return Err(s3_error!(
                InvalidTag,
                "a tag's key has 1 to {MAX_KEY} and its value up to {MAX_VALUE} letters, digits, spaces and \
                 +-=._:/@, and no key starts with aws:"
            ));
        }
        if checked.insert(key, value).is_some() || checked.len() > MAX_TAGS {
            return Err(s3_error!(InvalidTag, "an object may have {MAX_TAGS} tags, each with a key of its own"));
        }
    }
    let pair = |(key, value): (&String, &String)| {
        format!("{}={}", utf8_percent_encode(key, ESCAPED), utf8_percent_encode(value, ESCAPED))
    };
    Ok((!checked.is_empty()).then(|| checked.iter().map(pair).collect::<Vec<_>>().join("&")))
}

/// The attribute for a request's `x-amz-tagging`, with its name.
pub fn requested(headers: &HeaderMap) -> S3Result<Option<(String, String)>> {
    let given = headers.get("x-amz-tagging").map(|value| String::from_utf8_lossy(value.as_bytes())).unwrap_or_default();
    Ok(store(query::pairs(&given))?.map(|tags| (TAGS.into(), tags)))
}

pub fn of(attributes: &Attributes) -> Vec<Tag> {
    let pairs = attributes.get(TAGS).into_iter().flat_map(|tags| query::pairs(tags));
    pairs.map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect()
}
