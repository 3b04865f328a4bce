//! What a move to another engine needs from etcd beyond the contract.

use super::contract::{Batch, Condition, Entry, KeyChange, KeyRange, Revision};
use super::error::Result;
use super::etcd::{Etcd, LeasedChange, Page};
use super::etcd_wire;
use super::page_sizer::PageSizer;

/// A page ends early once it has so many bytes.
const PAGE_BYTES: usize = 8 << 20;

/// All records of a span, as of one moment.
pub struct ExportedPage {
    pub span: KeyRange,
    pub records: Vec<LeasedChange>,
}

/// Reads a prefix in pages whose spans leave no gap. Each page may be of another moment.
pub struct Export<'a> {
    etcd: &'a Etcd,
    rest: KeyRange,
    pace: PageSizer,
}

impl Export<'_> {
    /// The next page as of this revision, or as of now. After an error, the next call tries the same page.
    pub async fn next(&mut self, revision: Option<Revision>) -> Result<Option<ExportedPage>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let Page { entries, leases, .. } =
            Box::pin(self.etcd.snapshot_page(&self.rest, revision.unwrap_or(0), &self.pace)).await?;
        let mut records = Vec::new();
        let mut bytes = 0;
        for Entry { key, value, revision } in entries {
            bytes += key.len() + value.len();
            let lease = leases.get(&key).copied();
            records.push(LeasedChange { change: KeyChange { key, value: Some(value), revision }, lease });
            if bytes >= PAGE_BYTES {
                break;
            }
        }
        let end = match records.last() {
            Some(last) => self.rest.clone().after(&last.change.key).start,
            None => self.rest.end.clone(),
        };
        let span = KeyRange { start: std::mem::replace(&mut self.rest.start, end.clone()), end };
        Ok(Some(ExportedPage { span, records }))
    }
}

impl Etcd {
    pub fn export(&self, prefix: &str) -> Export<'_> {
        Export { etcd: self, rest: KeyRange::prefix(prefix), pace: PageSizer::default() }
    }

    /// Commits the batch only if no key with the prefix has been written after `revision`. etcd reads them all for that.
    pub async fn commit_unless_written(
        &self,
        batch: &Batch,
        prefix: &str,
        revision: Revision,
    ) -> Result<Option<Revision>> {
        let mut request = self.transaction(batch);
        let all_keys = self.compare(&Condition::Empty(prefix.into()));
        request.compare.push(etcd_wire::Compare {
            result: etcd_wire::LESS,
            mod_revision: Some(revision + 1),
            ..all_keys
        });
        let reply = self.write(request).await?;
        Ok(reply.succeeded.then(|| reply.header.unwrap_or_default().revision))
    }
}
