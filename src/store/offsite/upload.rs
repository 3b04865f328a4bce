//! Sends a file to the bucket, holding one part of it in memory at a time. The object changes only once all is there.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use rusty_s3::Method;
use serde::{Deserialize, Serialize};

use super::client::{Call, Client, Complaint, xml};
use crate::host::off_thread;

/// S3's limits. Parts are larger only in a file of over 48 GiB.
const LEAST_PART: u64 = 5 << 20;
const MAX_PARTS: u64 = 10_000;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Begun {
    upload_id: String,
}

#[derive(Serialize)]
struct CompleteMultipartUpload {
    #[serde(rename = "Part")]
    parts: Vec<Part>,
}

#[derive(Serialize)]
struct Part {
    #[serde(rename = "PartNumber")]
    number: u64,
    #[serde(rename = "ETag")]
    etag: String,
}

pub async fn upload(client: &Client, key: &str, file: File) -> anyhow::Result<()> {
    let len = file.metadata()?.len();
    let file = Arc::new(file);
    if len <= LEAST_PART {
        return client.send(Call::new(Method::Put, key).body(read(&file, 0, len).await?)).await.map(drop);
    }
    let Begun { upload_id } = xml(client.send(Call::new(Method::Post, key).with("uploads", "")).await?).await?;
    let outcome = send_parts(client, key, &upload_id, &file, len).await;
    if outcome.is_err()
        && let Err(error) = client.send(Call::new(Method::Delete, key).with("uploadId", &upload_id)).await
    {
        tracing::warn!(error = format!("{error:#}"), "could not abort an upload to the backups' bucket");
    }
    outcome
}

async fn send_parts(client: &Client, key: &str, upload: &str, file: &Arc<File>, len: u64) -> anyhow::Result<()> {
    let size = LEAST_PART.max(len.div_ceil(MAX_PARTS));
    let mut parts = Vec::new();
    for number in 1..=len.div_ceil(size) {
        // A deleted file takes room for as long as it is open, and the volume needs that room for the next backup.
        ensure!(
            file.metadata()?.nlink() > 0,
            "the upload is slower than backups are taken; raise repair.backupInterval, or use a faster bucket"
        );
        let offset = (number - 1) * size;
        let body = read(file, offset, size.min(len - offset)).await?;
        let digits = number.to_string();
        let call = Call::new(Method::Put, key).with("partNumber", &digits).with("uploadId", upload);
        let answer = client.send(call.body(body)).await?;
        let etag = answer.headers().get(http::header::ETAG).and_then(|etag| etag.to_str().ok());
        parts.push(Part { number, etag: etag.context("the service gave a part no ETag")?.into() });
    }
    let list = quick_xml::se::to_string(&CompleteMultipartUpload { parts })?;
    let answer = client.send(Call::new(Method::Post, key).with("uploadId", upload).body(list.into())).await?;
    // S3 says 200 before it has joined the parts.
    if let Some(code) = xml::<Complaint>(answer).await?.code() {
        bail!("the service could not join the parts: {code}");
    }
    Ok(())
}

async fn read(file: &Arc<File>, offset: u64, len: u64) -> anyhow::Result<Bytes> {
    let file = file.clone();
    let mut part = vec![0; len as usize];
    let part = off_thread(move || file.read_exact_at(&mut part, offset).map(|()| part)).await?;
    Ok(part.context("cannot read the backup")?.into())
}
