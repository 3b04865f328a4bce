//! Typed records: a format version, a space, then JSON that `etcdctl get` shows readably.

use std::ops::Deref;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{Error, Result};
use super::handle::{Catalog, with_retry};
use super::keys::note_key;
use crate::store::kv::{Batch, Entry, KeyRange, Lease, MAX_OPERATIONS, Operation, Revision};

pub(super) const PAGE: usize = 4096;
/// For a page that is too large for one reply, as that of blocks with many holes can be.
const SHORT_PAGE: usize = 512;
/// So many of the longest records fit in one of etcd's replies.
const SHORTEST_PAGE: usize = 32;

#[derive(Clone, Copy)]
pub(super) enum Format {
    First,
    /// Only a block's record can have this one.
    WithHoles,
    /// That of the records that only a store with clones has.
    WithClones,
}

/// The newest format that this release knows. No record has format 4, which says that a process can follow its catalog
/// from etcd to PostgreSQL.
pub const NEWEST_FORMAT: u32 = 4;

impl Format {
    const ALL: [Self; 3] = [Self::First, Self::WithHoles, Self::WithClones];

    fn prefix(self) -> &'static [u8] {
        match self {
            Self::First => b"1 ",
            Self::WithHoles => b"2 ",
            Self::WithClones => b"3 ",
        }
    }
}

/// A record and the revision at which it was last written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Versioned<T> {
    pub value: T,
    pub revision: Revision,
}

impl<T> Deref for Versioned<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.value
    }
}

/// The revision that a condition must name for a record that was read, or found missing.
pub fn revision_of<T>(record: &Option<Versioned<T>>) -> Revision {
    record.as_ref().map_or(0, |record| record.revision)
}

pub fn decode<T: DeserializeOwned>(entry: &Entry) -> Result<Versioned<T>> {
    let unreadable = |cause: String| Error::Unreadable { key: entry.key.clone(), cause };
    let json = Format::ALL.into_iter().find_map(|format| entry.value.strip_prefix(format.prefix()));
    let json = json.ok_or_else(|| unreadable("it has a format that only a newer release knows".into()))?;
    let value = serde_json::from_slice(json).map_err(|error| unreadable(error.to_string()))?;
    Ok(Versioned { value, revision: entry.revision })
}

/// Reads the id that a key ends with.
pub fn parse_key<T: std::str::FromStr>(key: &str) -> Result<T> {
    key.parse().map_err(|_| Error::Unreadable { key: key.into(), cause: "its key is malformed".into() })
}

impl Batch {
    pub fn put(&mut self, key: impl Into<String>, record: &impl Serialize) -> &mut Self {
        self.put_leased(key, record, None)
    }

    pub fn put_leased(&mut self, key: impl Into<String>, record: &impl Serialize, lease: Option<Lease>) -> &mut Self {
        self.put_as(Format::First, key.into(), record, lease)
    }

    pub(super) fn put_as(
        &mut self,
        format: Format,
        key: String,
        record: &impl Serialize,
        lease: Option<Lease>,
    ) -> &mut Self {
        let mut value = format.prefix().to_vec();
        serde_json::to_writer(&mut value, record).expect("records have only string keys");
        self.apply(Operation::Put { key, value, lease })
    }
}

impl Catalog {
    pub(super) async fn get<T: DeserializeOwned>(&self, key: impl Into<String>) -> Result<Option<Versioned<T>>> {
        Ok(self.get_many(&[key.into()]).await?.pop().flatten())
    }

    /// Two records as of one moment.
    pub(super) async fn get_pair<A: DeserializeOwned, B: DeserializeOwned>(
        &self,
        keys: [String; 2],
    ) -> Result<(Option<Versioned<A>>, Option<Versioned<B>>)> {
        let entries = with_retry(|| self.kv.get(&keys)).await?;
        Ok((entries[0].as_ref().map(decode).transpose()?, entries[1].as_ref().map(decode).transpose()?))
    }

    pub(super) async fn get_many<T: DeserializeOwned>(&self, keys: &[String]) -> Result<Vec<Option<Versioned<T>>>> {
        let mut records = Vec::with_capacity(keys.len());
        for keys in keys.chunks(MAX_OPERATIONS) {
            for entry in with_retry(|| self.kv.get(keys)).await? {
                records.push(entry.as_ref().map(decode).transpose()?);
            }
        }
        Ok(records)
    }

    /// The first records of a span, with `root` cut from their keys.
    pub(super) async fn page<T: DeserializeOwned>(
        &self,
        root: &str,
        span: &KeyRange,
        limit: usize,
    ) -> Result<Vec<(String, Versioned<T>)>> {
        let entries = with_retry(|| self.kv.range(span, limit)).await?;
        entries.iter().map(|entry| Ok((entry.key[root.len()..].to_owned(), decode(entry)?))).collect()
    }

    /// The first entries of a span, whatever their kind. There are none only if it is empty.
    pub(super) async fn entries(&self, span: &KeyRange) -> Result<Vec<Entry>> {
        match with_retry(|| self.kv.range(span, PAGE)).await {
            Err(Error::Rejected(_)) => with_retry(|| self.kv.range(span, SHORTEST_PAGE)).await,
            entries => entries,
        }
    }

    /// All records under `root`, in pages. Each page is of its own moment, so a record that exists
    /// throughout is seen, while one made or removed meanwhile may not be.
    pub(super) fn scan<T: DeserializeOwned + Send + 'static>(
        &self,
        root: String,
    ) -> impl Stream<Item = Result<(String, Versioned<T>)>> + Send + Unpin + use<T> {
        let span = KeyRange::prefix(&root);
        self.scan_span(root, span)
    }

    /// The same for a part of them.
    pub(super) fn scan_span<T: DeserializeOwned + Send + 'static>(
        &self,
        root: String,
        span: KeyRange,
    ) -> impl Stream<Item = Result<(String, Versioned<T>)>> + Send + Unpin + use<T> {
        let pages = stream::try_unfold((self.clone(), Some(span), root), |(catalog, span, root)| async move {
            let Some(span) = span else { return Ok::<_, Error>(None) };
            let (page, limit) = match catalog.page::<T>(&root, &span, PAGE).await {
                Err(Error::Rejected(_)) => (catalog.page(&root, &span, SHORT_PAGE).await?, SHORT_PAGE),
                page => (page?, PAGE),
            };
            let rest = page.last().filter(|_| page.len() == limit).map(|(key, _)| span.after(&format!("{root}{key}")));
            Ok(Some((stream::iter(page.into_iter().map(Ok)), (catalog, rest, root))))
        });
        Box::pin(pages.try_flatten())
    }

    /// The first [`PAGE`] records of a span, even if they do not fit in one reply.
    pub(super) async fn next_page<T: DeserializeOwned + Send + 'static>(
        &self,
        root: &str,
        span: KeyRange,
    ) -> Result<Vec<(String, Versioned<T>)>> {
        self.scan_span(root.into(), span).take(PAGE).try_collect().await
    }

    /// A record that the leader keeps for itself and its successors.
    pub async fn note<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        Ok(self.get(note_key(name)).await?.map(|note| note.value))
    }

    pub async fn keep_note(&self, name: &str, note: &impl Serialize) -> Result<()> {
        self.commit(Batch::default().put(note_key(name), note)).await.map(drop)
    }
}
