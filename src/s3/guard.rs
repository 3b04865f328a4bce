//! What `s3s` lets through and must not get further.

use std::borrow::Cow;

use http::{HeaderMap, Method, Request};
use percent_encoding::percent_decode_str;
use s3s::{S3Error, S3Result, s3_error};

use super::errors::unsupported;

/// Headers that ask for something that we would otherwise silently not do, and their harmless values.
const UNSUPPORTED: [(&str, &[&str]); 16] = [
    ("x-amz-acl", &["private", "bucket-owner-full-control"]),
    ("x-amz-grant-", &[]),
    ("x-amz-server-side-encryption", &[]),
    ("x-amz-copy-source-server-side-encryption", &[]),
    ("x-amz-object-lock-", &[]),
    ("x-amz-bucket-object-lock-enabled", &["false"]),
    ("x-amz-storage-class", &["STANDARD"]),
    ("x-amz-tagging-directive", &["COPY", "REPLACE"]),
    ("x-amz-tagging", &[""]),
    ("x-amz-website-redirect-location", &[]),
    ("x-amz-write-offset-bytes", &[]),
    ("x-amz-if-match-", &[]),
    ("x-amz-mfa", &[]),
    ("x-amz-object-ownership", &["BucketOwnerEnforced"]),
    ("x-amz-expected-bucket-owner", &[]),
    ("x-amz-source-expected-bucket-owner", &[]),
];

/// Parameters that any request may have, in lower case. None changes what it does.
const NEUTRAL: [&str; 11] = [
    "x-amz-algorithm",
    "x-amz-checksum-mode",
    "x-amz-content-sha256",
    "x-amz-credential",
    "x-amz-date",
    "x-amz-expires",
    "x-amz-security-token",
    "x-amz-signature",
    "x-amz-signedheaders",
    "x-amz-user-agent",
    "x-id",
];

/// The parameters that we know without a value. Any other such names a subresource.
const MAY_BE_EMPTY: [&str; 13] = [
    "continuation-token",
    "delete",
    "delimiter",
    "key-marker",
    "location",
    "marker",
    "prefix",
    "start-after",
    "tagging",
    "upload-id-marker",
    "uploadId",
    "uploads",
    "versioning",
];

type Query<'a> = [(Cow<'a, str>, Cow<'a, str>)];

pub fn check<B>(request: &Request<B>) -> S3Result<()> {
    let headers = request.headers();
    let decode = |text| percent_decode_str(text).decode_utf8_lossy();
    let pairs = request.uri().query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
    let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let query: Vec<_> = pairs.map(|(name, value)| (decode(name), decode(value))).collect();
    check_signature(headers, &query)?;
    check_query(request, &query)?;
    for (name, value) in headers {
        let rule = UNSUPPORTED.iter().find(|(prefix, _)| name.as_str().starts_with(prefix));
        if rule.is_some_and(|(_, harmless)| {
            !harmless.iter().any(|harmless| value.as_bytes().eq_ignore_ascii_case(harmless.as_bytes()))
        }) {
            return Err(unsupported(format!("the header {name}; send the request without it")));
        }
    }
    // `s3s` would hold the whole form in memory.
    let is_form = |value: &http::HeaderValue| {
        value.as_bytes().to_ascii_lowercase().trim_ascii().starts_with(b"multipart/form-data")
    };
    if request.method() == Method::POST && headers.get_all("content-type").iter().any(is_form) {
        return Err(unsupported("uploads from HTML forms; use a presigned PUT"));
    }
    Ok(())
}

/// `s3s` takes a request with a subresource that it does not know for the plain operation: a
/// rename would empty its target, and deleting a bucket's setting would delete the bucket.
fn check_query<B>(request: &Request<B>, query: &Query) -> S3Result<()> {
    let has = |wanted| query.iter().any(|(name, _)| name == wanted);
    let has_key = request.uri().path().splitn(3, '/').nth(2).is_some_and(|key| !key.is_empty());
    for (name, value) in query {
        let lower = name.to_ascii_lowercase();
        let is_known = match (request.method(), &**name) {
            (_, "versionId") => has_key && value == "null",
            _ if NEUTRAL.contains(&lower.as_str()) => true,
            // Some presigners move headers here, where `s3s` does not look for them.
            _ if lower.starts_with("x-amz-") => false,
            (&Method::PUT, "partNumber" | "uploadId") => has_key && has("partNumber") && has("uploadId"),
            (&Method::DELETE, "uploadId") => has_key,
            (&Method::PUT | &Method::DELETE, _) => false,
            (_, name) => !value.is_empty() || MAY_BE_EMPTY.contains(&name),
        };
        if !is_known {
            return Err(unsupported(format!("the parameter {name:?} in this request")));
        }
    }
    Ok(())
}

fn check_signature(headers: &HeaderMap, query: &Query) -> S3Result<()> {
    for (name, value) in query {
        match &**name {
            "Signature" => return Err(old_signature()),
            "X-Amz-SignedHeaders" => check_signed(headers, value)?,
            _ => {}
        }
    }
    for authorization in headers.get_all("authorization") {
        let authorization = String::from_utf8_lossy(authorization.as_bytes());
        if !authorization.starts_with("AWS4-") {
            return Err(old_signature());
        }
        for list in authorization.split("SignedHeaders=").skip(1) {
            check_signed(headers, list.split([',', ' ']).next().unwrap_or_default())?;
        }
    }
    Ok(())
}

/// Version 2 leaves most of the query unsigned, and `s3s` would accept such a request at any age.
fn old_signature() -> S3Error {
    s3_error!(InvalidRequest, "sign with AWS4-HMAC-SHA256; in boto3 and the AWS CLI, set signature_version to s3v4")
}

/// Else whoever has a signed request, or a presigned URL, could add a header that changes its meaning.
fn check_signed(headers: &HeaderMap, signed: &str) -> S3Result<()> {
    let must_be_signed = |name: &&str| name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    match headers
        .keys()
        .map(|name| name.as_str())
        .filter(must_be_signed)
        .find(|name| !signed.split(';').any(|each| each == *name))
    {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn passes(method: &str, uri: &str) -> bool {
        check(&Request::builder().method(method).uri(uri).body(()).unwrap()).is_ok()
    }

    #[test]
    fn a_part_needs_a_key_a_number_and_an_upload() {
        assert!(passes("PUT", "/b/k?partNumber=1&uploadId=u&x-id=UploadPart"));
        assert!(!passes("PUT", "/b/k?uploadId=u"));
        assert!(!passes("PUT", "/b/k?partNumber=1"));
        assert!(!passes("PUT", "/b/?partNumber=1&uploadId=u"));
        assert!(!passes("DELETE", "/b?uploadId=u"));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn no_unknown_subresource_passes(method in "GET|PUT|POST|DELETE", name in "z[a-zA-Z%0-9]{0,9}=?") {
            let uri = format!("/b/k?x-id=Any&{name}");
            prop_assert!(!passes(&method, &uri));
        }

        #[test]
        fn a_mangled_request_passes_only_with_its_headers_signed(
            uri in crate::fuzz::mangled_text(&["/b/k?partNumber=1&uploadId=u", "/b?X-Amz-SignedHeaders=host%3Bx-amz-meta-a"]),
            authorization in crate::fuzz::mangled_text(&["AWS4-HMAC-SHA256 Credential=c, SignedHeaders=host;x-amz-meta-a, Signature=s"]),
        ) {
            if let Ok(request) = Request::put(uri).header("authorization", &authorization).header("x-amz-meta-a", "1").body(()) {
                // `s3s` refuses a signature that has no such list.
                let is_listed = authorization.contains("x-amz-meta-a") || !authorization.contains("SignedHeaders=");
                prop_assert!(check(&request).is_err() || is_listed);
            }
        }

        #[test]
        fn only_a_whole_name_signs_a_header(listed in prop::collection::vec("x-amz-meta-[ab]{1,2}", 0..4)) {
            let authorization = format!("AWS4-HMAC-SHA256 Credential=c, SignedHeaders={}, Signature=s", listed.join(";"));
            let request = Request::get("/b/k").header("authorization", authorization).header("x-amz-meta-a", "1");
            let is_listed = listed.iter().any(|name| name == "x-amz-meta-a");
            prop_assert_eq!(check(&request.body(()).unwrap()).is_ok(), is_listed);
        }
    }
}
