//! Keeps a schema in PostgreSQL equal to etcd while that changes.
//!
//! A watch starts first, and then the keys are read page by page. No page is older than a change that was applied before
//! it. A change that is applied after a page may be older than the page, but then the key's later changes follow too. So
//! the copy comes right without a long snapshot, which etcd's compaction would cut short.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::backlog::Backlog;
use crate::store::catalog::error::{Error, Result};
use crate::store::catalog::handle::with_retry;
use crate::store::catalog::keys::{MOVE, MOVE_BARRIER};
use crate::store::kv::{self, Batch, Etcd, ExportedPage, Import, Kv, LeasedChange, Revision};

/// The limits of one statement.
const MAX_CHANGES: usize = 4096;
const MAX_BYTES: usize = 8 << 20;
/// A watch that brings nothing for so long although a change is due counts as broken.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const WHEN_IDLE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pass {
    /// Also corrects whatever an earlier mover left.
    Copy,
    /// Reads each page as of the last change that was applied, and fails unless the copy has just the same.
    Compare,
}

pub(super) struct Copy<'a> {
    etcd: &'a Etcd,
    pub import: Import<'a>,
    backlog: Backlog,
}

impl<'a> Copy<'a> {
    pub async fn start(etcd: &'a Etcd, import: Import<'a>) -> Result<Self> {
        Ok(Self { etcd, import, backlog: Backlog::start(etcd).await? })
    }

    /// Goes through all keys with the prefix, and returns their number. It reads one page while it writes another.
    pub async fn pass(&self, pass: Pass, prefix: &str, on_page: impl Fn(u64)) -> Result<u64> {
        let mut export = self.etcd.export(prefix);
        let mut unwritten = None;
        let mut records = 0;
        loop {
            let (changes, revision) = self.backlog.take()?;
            let write = async {
                if let Some(page) = unwritten.take() {
                    records += self.write_page(pass, page).await?;
                    on_page(records);
                }
                self.apply(&changes).await
            };
            let (written, read) = tokio::join!(write, export.next((pass == Pass::Compare).then_some(revision)));
            written?;
            match read {
                Ok(None) => return Ok(records),
                Ok(page) => unwritten = page,
                // In an etcd that others share, the last change of an idle store is soon compacted.
                Err(kv::Error::Compacted) if pass == Pass::Compare => self.catch_up().await?,
                Err(kv::Error::Compacted) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    async fn write_page(&self, pass: Pass, ExportedPage { span, mut records }: ExportedPage) -> Result<u64> {
        records.retain(|record| !record.change.key.starts_with(MOVE));
        let differences = with_retry(|| self.import.replace(&span, &records)).await?;
        if pass == Pass::Compare && differences > 0 {
            return Err(Error::Rejected(format!("{differences} records of the copy differed from those in etcd")));
        }
        Ok(records.len() as u64)
    }

    async fn apply(&self, mut changes: &[LeasedChange]) -> Result<()> {
        while !changes.is_empty() {
            let mut bytes = 0;
            let fits = |change: &&LeasedChange| {
                bytes += change.bytes();
                bytes <= MAX_BYTES
            };
            let (some, rest) = changes.split_at(changes.iter().take(MAX_CHANGES).take_while(fits).count().max(1));
            with_retry(|| self.import.apply(some)).await?;
            changes = rest;
        }
        self.backlog.confirm();
        Ok(())
    }

    /// Applies the changes that wait, and returns the revision that the copy has reached.
    pub async fn follow(&self) -> Result<Revision> {
        let (changes, revision) = self.backlog.take()?;
        self.apply(&changes).await?;
        Ok(revision)
    }

    /// `wanted` must be the revision of a change to the store's keys.
    pub async fn follow_up_to(&self, wanted: Revision) -> Result<()> {
        let mut last = (0, Instant::now());
        loop {
            let reached = self.follow().await?;
            if reached >= wanted {
                return Ok(());
            } else if reached > last.0 {
                last = (reached, Instant::now());
            } else if last.1.elapsed() > LONGEST_SILENCE {
                return Err(Error::Unavailable("the watch on etcd's changes has gone silent".into()));
            }
            sleep(WHEN_IDLE).await;
        }
    }

    /// Applies all that was committed before the call. A watch gives no sign that it lags, so this takes a write.
    pub async fn catch_up(&self) -> Result<()> {
        let mut batch = Batch::default();
        batch.put(MOVE_BARRIER, &());
        let barrier = with_retry(|| self.etcd.commit(&batch)).await?;
        self.follow_up_to(barrier.ok_or(Error::Contended)?).await
    }
}
