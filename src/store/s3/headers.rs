//! The headers that are stored with an object, and those that make a request conditional.

use std::collections::BTreeMap;

use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::dto::{ETag, ETagCondition, Timestamp, TimestampFormat};
use s3s::{S3Error, S3Result, s3_error};
use time::OffsetDateTime;

use super::errors::unsupported;
use crate::store::catalog::{Expect, Object};

const CONTENT: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];
const METADATA: &str = "x-amz-meta-";
const MAX_METADATA: usize = 2 << 10;
const MAX_STORED: usize = 8 << 10;

pub type Attributes = BTreeMap<String, String>;

pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

pub fn stored(headers: &HeaderMap) -> S3Result<Attributes> {
    let mut attributes = Attributes::new();
    for name in
        headers.keys().map(HeaderName::as_str).filter(|name| CONTENT.contains(name) || name.starts_with(METADATA))
    {
        let values: Vec<_> = headers.get_all(name).iter().map(HeaderValue::as_bytes).collect();
        let mut value =
            String::from_utf8(values.join(&b',')).map_err(|_| s3_error!(InvalidArgument, "{name} is not UTF-8"))?;
        if name == "content-encoding" {
            // That one is about the request, not the object.
            value = value
                .split(',')
                .filter(|coding| coding.trim() != "aws-chunked")
                .collect::<Vec<_>>()
                .join(",")
                .trim()
                .into();
        }
        if !value.is_empty() || name.starts_with(METADATA) {
            attributes.insert(name.into(), value);
        }
    }
    let size = |prefix| {
        attributes
            .iter()
            .filter_map(|(name, value)| Some(name.strip_prefix(prefix)?.len() + value.len()))
            .sum::<usize>()
    };
    if size(METADATA) > MAX_METADATA || size("") > MAX_STORED {
        return Err(s3_error!(MetadataTooLarge, "user metadata may take 2 KiB, and all stored headers 8 KiB"));
    }
    Ok(attributes)
}

pub fn reply<'a>(attributes: impl IntoIterator<Item = (&'a String, &'a String)>) -> HeaderMap {
    attributes
        .into_iter()
        .filter_map(|(name, value)| Some((name.parse().ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?)))
        .collect()
}

pub fn etag(object: &Object) -> Option<ETag> {
    Some(ETag::Strong(object.description.etag.clone()))
}

/// To the second, as HTTP dates are.
pub fn date(millis: i64) -> Option<Timestamp> {
    OffsetDateTime::from_unix_timestamp(millis / 1000).ok().map(Timestamp::from)
}

/// What a write or a delete expects to find.
pub fn expect(if_match: Option<ETagCondition>, if_none_match: Option<ETagCondition>) -> S3Result<Expect> {
    match (if_match, if_none_match) {
        (None, None) => Ok(Expect::Anything),
        (None, Some(ETagCondition::Any)) => Ok(Expect::Nothing),
        (Some(ETagCondition::ETag(etag)), None) => Ok(Expect::Etag(etag.into_value())),
        (Some(ETagCondition::Any), None) => Ok(Expect::Something),
        (None, Some(ETagCondition::ETag(etag))) if !etag.value().contains([',', '"']) => {
            Ok(Expect::NotEtag(etag.into_value()))
        }
        _ => Err(unsupported("this condition; give either If-Match or If-None-Match, with one ETag or *")),
    }
}

/// s3fs tells by this name that a file exists. Of several conditions, we would not know which one failed.
pub fn only_condition(headers: &HeaderMap) -> Option<&'static str> {
    let mut given =
        headers.keys().map(HeaderName::as_str).filter(|name| name.starts_with("if-") || name.contains("source-if-"));
    match (given.next()?, given.next()) {
        ("if-match", None) => Some("If-Match"),
        ("if-none-match", None) => Some("If-None-Match"),
        _ => None,
    }
}

/// False if `If-Range` names another version. A date cannot tell apart two writes of one second.
pub fn may_resume(headers: &HeaderMap, object: &Object) -> bool {
    headers.get("if-range").is_none_or(|tag| *tag == format!("\"{}\"", object.description.etag))
}

/// Checks the conditions of a read; with a `prefix`, those on the source of a copy.
pub fn check_read(headers: &HeaderMap, prefix: &str, object: &Object) -> S3Result<()> {
    let header = |name| text(headers, &format!("{prefix}{name}"));
    let is_ours = |tag: &str| tag == "*" || tag.trim_start_matches("W/").trim_matches('"') == object.description.etag;
    let matches = |name| header(name).map(|tags| tags.split(',').map(str::trim).any(is_ours));
    let is_newer = |name| {
        let since = Timestamp::parse(TimestampFormat::HttpDate, header(name)?).ok()?;
        Some(object.modified / 1000 > OffsetDateTime::from(since).unix_timestamp())
    };
    let has_changed =
        matches("if-match").map(|matches| !matches).or_else(|| is_newer("if-unmodified-since")) == Some(true);
    let is_unchanged =
        matches("if-none-match").or_else(|| is_newer("if-modified-since").map(|is_newer| !is_newer)) == Some(true);
    if has_changed || (is_unchanged && !prefix.is_empty()) {
        return Err(crate::store::catalog::Error::PreconditionFailed.into());
    }
    if is_unchanged {
        let mut unchanged = S3Error::new(s3s::S3ErrorCode::NotModified);
        unchanged.set_headers(reply([(&"etag".into(), &format!("\"{}\"", object.description.etag))]));
        return Err(unchanged);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fuzz::mangled;

    fn headers(name: &'static str, value: &[u8]) -> HeaderMap {
        HeaderValue::from_bytes(value).into_iter().map(|value| (HeaderName::from_static(name), value)).collect()
    }

    proptest! {
            #![proptest_config(crate::fuzz::seeded(256))]

            #[test]
            fn whatever_is_stored_can_be_sent_back(value in mangled(vec!["gzip, aws-chunked".into(), "é=1".into()])) {
                for name in ["content-encoding", "x-amz-meta-a"] {
                    if let Ok(attributes) = stored(&headers(name, &value)) {
                        prop_assert_eq!(reply(&attributes).len(), attributes.len());
                    }
                }
            }

            #[test]
            fn a_mangled_condition_holds_only_if_it_names_the_object(
                value in mangled(vec!["W/\"abc\", \"def\"".into(), "Sun, 06 Nov 1994 08:49:37 GMT".into()]),
            ) {
                let json = r#"{"version": "1", "size": 0, "modified": 0, "s3": {"etag": "abc"}, "content": []}"#;
                let object = serde_json::from_str(json).unwrap();
    let matching = headers("if-match", &value);
                let is_named = text(&matching, "if-match").is_none_or(|tags| tags.contains("abc") || tags.contains('*'));
                prop_assert!(check_read(&matching, "", &object).is_err() || is_named);
                let outcome = check_read(&headers("if-modified-since", &value), "", &object);
                prop_assert!(outcome.err().is_none_or(|error| *error.code() == s3s::S3ErrorCode::NotModified));
            }
        }
}
