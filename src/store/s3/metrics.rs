//! Counts and times requests.

use std::sync::LazyLock;
use std::time::Duration;

use http::StatusCode;
use prometheus::{HistogramVec, IntCounterVec, register_histogram_vec, register_int_counter_vec};

/// Any other operation counts as `Other`, as does a request that was refused before it was known.
const OPERATIONS: [&str; 12] = [
    "GetObject",
    "HeadObject",
    "PutObject",
    "CopyObject",
    "DeleteObject",
    "DeleteObjects",
    "ListObjects",
    "ListObjectsV2",
    "CreateMultipartUpload",
    "UploadPart",
    "CompleteMultipartUpload",
    "Other",
];
const BUCKETS: [f64; 11] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];

static REQUESTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    register_int_counter_vec!(
        "elasticstore_s3_requests_total",
        "S3 requests by their HTTP status.",
        &["operation", "code"]
    )
    .expect("it is registered once")
});

static DURATIONS: LazyLock<HistogramVec> = LazyLock::new(|| {
    let help = "The time from a request's headers to its reply's.";
    register_histogram_vec!("elasticstore_s3_request_duration_seconds", help, &["operation"], BUCKETS.into())
        .expect("it is registered once")
});

/// A counter that appears only with its first count would hide that from `rate`.
pub fn register() {
    for operation in OPERATIONS {
        ["200", "500", "503", "507"].into_iter().for_each(|code| drop(REQUESTS.with_label_values(&[operation, code])));
    }
}

pub fn count(operation: Option<&str>, status: StatusCode, took: Duration) {
    let operation = operation.filter(|name| OPERATIONS.contains(name)).unwrap_or("Other");
    REQUESTS.with_label_values(&[operation, status.as_str()]).inc();
    DURATIONS.with_label_values(&[operation]).observe(took.as_secs_f64());
}
