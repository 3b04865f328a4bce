//! A store's backups in the bucket. Each is a plain backup file under a fixed key, and a new one replaces the older of two.
//!
//! The bucket itself says which that is, so nothing has to be remembered, listed or deleted.

use std::fs::File;
use std::io::Write;

use anyhow::Context;
use http::StatusCode;
use http_body_util::BodyExt;
use rusty_s3::Method;
use tokio::time::timeout;

use super::client::{Call, Client, PATIENCE, Refused, Secret, small_body};
use super::upload::upload;
use crate::api::BackupBucket;
use crate::host::Id;
use crate::store::catalog::{BackupReader, Hold};

/// More than the first line of a backup.
const HEADER: &str = "bytes=0-1023";

pub struct Generations {
    client: Client,
    pub keys: [String; 3],
}

impl Generations {
    /// The store's id is in the keys, so a new store of the same name leaves the old one's backups alone.
    pub fn new(place: &BackupBucket, secret: Secret, store: Id) -> anyhow::Result<Self> {
        let folder = format!("{}/{store}", place.prefix.trim_end_matches('/'));
        let keys = ["a", "b", "c"].map(|name| format!("{}/catalog-backup.{name}", folder.trim_start_matches('/')));
        Ok(Self { client: Client::new(place, secret)?, keys })
    }

    /// When the backup under each key was begun, in milliseconds since 1970, if there is one.
    pub async fn taken(&self) -> anyhow::Result<[Option<i64>; 3]> {
        let [a, b, c] = &self.keys;
        Ok([self.taken_of(a).await?, self.taken_of(b).await?, self.taken_of(c).await?])
    }

    async fn taken_of(&self, key: &str) -> anyhow::Result<Option<i64>> {
        // Only the service's word counts. An error taken for a missing key could cost the newer backup.
        let is_missing_or_empty =
            |refused: &Refused| refused.code == "NoSuchKey" || refused.status == StatusCode::RANGE_NOT_SATISFIABLE;
        let start = match self.client.send(Call::new(Method::Get, key).range(HEADER)).await {
            Err(error) if error.downcast_ref().is_some_and(is_missing_or_empty) => return Ok(None),
            answer => small_body(answer?).await?,
        };
        Ok(BackupReader::new(&start[..]).ok().map(|backup| backup.header.taken))
    }

    /// Sends the backup that was begun at `taken`, unless the bucket has it, or has only newer ones to replace.
    pub async fn send(&self, file: File, taken: i64, hold: Option<Hold>) -> anyhow::Result<()> {
        match place_for(taken, self.taken().await?, hold) {
            Some(index) => upload(&self.client, &self.keys[index], file).await,
            None => Ok(()),
        }
    }

    pub async fn fetch(&self, key: &str, mut out: impl Write) -> anyhow::Result<()> {
        let mut body = self.client.send(Call::new(Method::Get, key)).await?.into_body();
        while let Some(frame) = timeout(PATIENCE, body.frame()).await.context("the service stopped sending")? {
            out.write_all(&frame?.into_data().unwrap_or_default())?;
        }
        Ok(())
    }
}

/// Which of the backups `there` gives way to a new one. While the hold after a restore lasts, that is always the third,
/// so that the restore can be made again from either of the others.
fn place_for(taken: i64, there: [Option<i64>; 3], hold: Option<Hold>) -> Option<usize> {
    let index = if hold.is_some() { 2 } else { usize::from(there[1] < there[0]) };
    (there[index] < Some(taken) && !there.contains(&Some(taken))).then_some(index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_backup_replaces_the_older_but_never_a_newer_one_or_those_from_before_a_restore() {
        assert_eq!(place_for(5, [None, None, None], None), Some(0));
        assert_eq!(place_for(5, [Some(1), None, None], None), Some(1));
        assert_eq!(place_for(5, [Some(1), Some(2), None], None), Some(0));
        assert_eq!(place_for(5, [Some(3), Some(2), Some(4)], None), Some(1));
        assert_eq!(place_for(5, [Some(5), Some(2), None], None), None);
        assert_eq!(place_for(1, [Some(3), Some(2), None], None), None, "a pod may have kept an old backup for long");

        let restored_at = |since| Some(Hold { since, until: i64::MAX });
        assert_eq!(place_for(5, [Some(3), Some(2), None], restored_at(4)), Some(2));
        assert_eq!(place_for(7, [Some(3), Some(2), Some(5)], restored_at(6)), Some(2));
    }
}
