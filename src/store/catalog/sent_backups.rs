//! How the sending of backups to a bucket goes, for the operator to show.

use serde::{Deserialize, Serialize};

use super::error::Result;
use super::handle::Catalog;

const NOTE: &str = "backup-sent";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SentBackups {
    /// When the last backup that reached the bucket was begun, in milliseconds since 1970. Zero if none has.
    pub taken: i64,
    /// Why the last try failed, if it did.
    pub failure: Option<String>,
}

impl Catalog {
    pub async fn sent_backups(&self) -> Result<SentBackups> {
        Ok(self.note(NOTE).await?.unwrap_or_default())
    }

    /// Records when the backup that was just sent was begun, or why it was not sent.
    pub async fn note_sending(&self, outcome: std::result::Result<i64, String>) -> Result<()> {
        let before = self.sent_backups().await?;
        let now = match outcome {
            Ok(taken) => SentBackups { taken: taken.max(before.taken), failure: None },
            Err(failure) => SentBackups { taken: before.taken, failure: Some(failure) },
        };
        if now == before { Ok(()) } else { self.keep_note(NOTE, &now).await }
    }
}
