//! The catalog as of one moment, in a file: a header, a line of JSON for each record, and a digest.

use std::io::{BufRead, Read};

use anyhow::{Context, bail, ensure};
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys::{BACKED_UP_NOTE, BACKUP_BEGUN_NOTE, BACKUP_NOTE, SETTINGS, note_key};
use super::record::revision_of;
use super::roster::Settings;
use crate::host::{Id, now_millis};
use crate::store::kv::{Batch, Entry, MAX_BATCH_BYTES, Revision};

const MAGIC: &str = "elasticstore-catalog ";
const FORMAT: &str = "1 ";
const END: &str = "sha256 ";
/// JSON may write a byte as six.
const LONGEST_LINE: u64 = 6 * MAX_BATCH_BYTES as u64;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BackupHeader {
    pub store: Id,
    /// Milliseconds since 1970. It has all that was acknowledged before then.
    pub taken: i64,
}

fn lines(page: &[Entry]) -> String {
    let line = |entry: &Entry| serde_json::json!([entry.key, String::from_utf8_lossy(&entry.value)]).to_string() + "\n";
    page.iter().map(line).collect()
}

impl Catalog {
    /// The pieces of a backup file.
    pub async fn backup(&self) -> Result<BoxStream<'_, Result<Vec<u8>>>> {
        let store = self.settings().await?.ok_or_else(|| Error::Rejected("it is empty".into()))?.store;
        let header = format!("{MAGIC}{FORMAT}{}\n", serde_json::json!(BackupHeader { store, taken: now_millis() }));
        let mut pages = self.kv.snapshot();
        let first = pages.try_next().await?.unwrap_or_default();
        match self.keep_note(BACKUP_BEGUN_NOTE, &()).await {
            // A catalog that takes no writes is still worth saving.
            Ok(()) | Err(Error::Full) => {}
            Err(error) => return Err(error),
        }
        let body = stream::iter([Ok(header + &lines(&first))]).chain(pages.err_into().map_ok(|page| lines(&page)));
        let mut digest = Sha256::new();
        let sealed = body.map_ok(Some).chain(stream::iter([Ok(None)])).map_ok(move |text| {
            text.inspect(|text| digest.update(text))
                .unwrap_or_else(|| format!("{END}{}\n", hex::encode(digest.finalize_reset())))
        });
        Ok(sealed.map_ok(String::into_bytes).boxed())
    }

    /// A revision that any backup begun from now on will include: that of the last backup's note.
    pub async fn revision_before_backup(&self) -> Result<Revision> {
        Ok(revision_of(&self.get::<i64>(note_key(BACKUP_NOTE)).await?))
    }

    /// Records that the backup begun at `taken`, in milliseconds since 1970, is safely stored.
    pub async fn note_backup(&self, taken: i64, includes: Revision) -> Result<()> {
        let mut batch = Batch::default();
        batch.put(note_key(BACKUP_NOTE), &taken).put(note_key(BACKED_UP_NOTE), &includes);
        self.commit(&mut batch).await.map(drop)
    }

    /// No backup has a record that was written after this revision.
    pub(super) async fn latest_backup_revision(&self) -> Result<Revision> {
        Ok(revision_of(&self.get::<()>(note_key(BACKUP_BEGUN_NOTE)).await?))
    }

    /// A restore would undo no change up to this revision. In a store that takes no backups, that holds for any.
    pub(super) async fn backed_up_revision(&self) -> Result<Revision> {
        let (settings, note) = self.get_pair::<Settings, Revision>([SETTINGS.into(), note_key(BACKED_UP_NOTE)]).await?;
        let takes_backups =
            settings.is_none_or(|settings| settings.backup_seconds.is_some()) && !self.is_backed_up_by_its_server();
        Ok(if takes_backups { note.map_or(0, |note| note.value) } else { Revision::MAX })
    }
}

/// Reads a backup. What it has given counts only once it has given the end.
pub struct BackupReader<R> {
    pub header: BackupHeader,
    input: R,
    digest: Sha256,
}

fn line(input: &mut impl BufRead) -> anyhow::Result<String> {
    let mut line = String::new();
    input.take(LONGEST_LINE).read_line(&mut line).context("it is damaged")?;
    ensure!(line.ends_with('\n'), "it is cut short");
    Ok(line)
}

impl<R: BufRead> BackupReader<R> {
    pub fn new(mut input: R) -> anyhow::Result<Self> {
        let first = line(&mut input).unwrap_or_default();
        let rest = first.strip_prefix(MAGIC).context("it is no catalog backup; `elasticstore backup` makes one")?;
        let header = rest.strip_prefix(FORMAT).context("it has a format that only a newer release knows")?;
        Ok(Self {
            header: serde_json::from_str(header).context("it is damaged")?,
            input,
            digest: Sha256::new_with_prefix(&first),
        })
    }

    /// The next key and value.
    pub fn record(&mut self) -> anyhow::Result<Option<(String, String)>> {
        let line = line(&mut self.input)?;
        match line.strip_prefix(END).map(str::trim_end) {
            Some(digest) if digest == hex::encode(self.digest.finalize_reset()) => return Ok(None),
            Some(_) => bail!("it is damaged: its digest does not match"),
            None => self.digest.update(&line),
        }
        Ok(Some(serde_json::from_str(&line).context("it is damaged")?))
    }

    /// Reads it to its end, and returns how many records it has.
    pub fn check(mut self) -> anyhow::Result<u64> {
        let mut count = 0;
        while self.record()?.is_some() {
            count += 1;
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use proptest::prelude::*;

    use super::*;
    use crate::store::catalog::error::Result;
    use crate::store::catalog::handle::Catalog;
    use crate::store::kv::memory::Memory;

    const AWKWARD: &str = "a\nsha256 \"\0é";

    static SAMPLE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
            let catalog = Catalog::new(Memory::start());
            catalog.configure(&Default::default(), &Settings::default()).await.unwrap();
            catalog.keep_note(AWKWARD, &AWKWARD).await.unwrap();
            catalog.backup().await.unwrap().try_concat().await.unwrap()
        })
    });

    fn read(bytes: &[u8]) -> anyhow::Result<(BackupHeader, Vec<(String, String)>)> {
        let mut reader = BackupReader::new(bytes)?;
        Ok((reader.header, std::iter::from_fn(|| reader.record().transpose()).collect::<Result<_, _>>()?))
    }

    #[test]
    fn any_key_comes_back_as_it_was() {
        assert_eq!(read(&SAMPLE).unwrap().1[1].0, format!("note/{AWKWARD}"));
    }

    proptest! {
        #![proptest_config(crate::fuzz::seeded(512))]

        #[test]
        fn a_mangled_backup_is_refused_or_says_the_same(bytes in crate::fuzz::mangled(vec![SAMPLE.clone()])) {
            prop_assert!(read(&bytes).ok().is_none_or(|found| found == read(&SAMPLE).unwrap()));
        }
    }
}
