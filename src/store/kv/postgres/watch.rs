//! A watch polls the log of changes, since LISTEN does not work through PgBouncer in transaction mode.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::connections::{Connections, key_of};
use super::errors::failed;
use crate::store::kv::contract::KeyChange;
use crate::store::kv::error::{Error, Result};

/// Each agent has a lease and a watch. Up to a thousand of them thus make at most a thousand polls a second.
const PAUSE_PER_LEASE: Duration = Duration::from_millis(1);
const LEAST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// After a commit of this process, whose caller may be waiting to see it.
const SHORT_PAUSE: Duration = Duration::from_millis(20);

struct Watch {
    connections: Connections,
    prefix: Vec<u8>,
    /// The transactions that had ended at the last poll, and the log's generation then.
    seen: Option<(String, i64)>,
    own_commits: watch::Receiver<()>,
    tick: Option<JoinHandle<()>>,
    pause: Duration,
}

/// It may have to wait for the writers, which must neither hold up the watch nor end it.
async fn tick(connections: Connections) {
    if let Err(error) = connections.write("SELECT store_schema.tick()", &[]).await {
        tracing::debug!(%error, "could not end the leases that have run out");
    }
}

impl Watch {
    async fn poll(&mut self) -> Result<Vec<KeyChange>> {
        let (ended, generation) = self.seen.take().unzip();
        let parameters = [(&self.prefix as _, Type::BYTEA), (&ended as _, Type::TEXT)];
        let rows = self.connections.rows("SELECT * FROM store_schema.poll($1, $2::pg_snapshot)", &parameters).await?;
        let (state, changes) = rows.split_first().ok_or(Error::Compacted)?;
        let now: i64 = state.try_get(4).map_err(failed)?;
        // One trimming removes only what we have seen. A second may remove more.
        if generation.is_some_and(|before| now != before && now - 1 != before) {
            return Err(Error::Compacted);
        }
        self.seen = Some((state.try_get(3).map_err(failed)?, now));
        if state.try_get(5).map_err(failed)? && self.tick.as_ref().is_none_or(JoinHandle::is_finished) {
            self.tick = Some(tokio::spawn(tick(self.connections.clone())));
        }
        let leases = u32::try_from(state.try_get::<_, i64>(6).map_err(failed)?).unwrap_or(u32::MAX);
        self.pause = (PAUSE_PER_LEASE * leases).clamp(LEAST_PAUSE, LONGEST_PAUSE);
        let change = |row: &Row| {
            let (revision, value) = (row.try_get(0).map_err(failed)?, row.try_get(2).map_err(failed)?);
            Ok(KeyChange { key: key_of(row)?, value, revision })
        };
        changes.iter().map(change).collect()
    }

    async fn next(&mut self) -> Result<Vec<KeyChange>> {
        loop {
            tokio::time::sleep(SHORT_PAUSE).await;
            let _ = tokio::time::timeout(self.pause - SHORT_PAUSE, self.own_commits.changed()).await;
            let changes = self.poll().await?;
            if !changes.is_empty() {
                return Ok(changes);
            }
        }
    }
}

/// The stream ends at the first error.
pub(super) async fn start(
    connections: &Connections,
    prefix: &str,
    own_commits: watch::Receiver<()>,
) -> Result<BoxStream<'static, Vec<KeyChange>>> {
    let prefix = Vec::from(prefix);
    connections.row("SELECT store_schema.watch($1)", &[(&prefix, Type::BYTEA)]).await?;
    let mut watch =
        Watch { connections: connections.clone(), prefix, seen: None, own_commits, tick: None, pause: LEAST_PAUSE };
    watch.poll().await.map_err(|error| match error {
        Error::Compacted => Error::Unavailable("PostgreSQL: the server has just restarted".into()),
        other => other,
    })?;
    let next = async |mut watch: Watch| {
        let changes = watch.next().await.inspect_err(|error| tracing::debug!(%error, "a watch has ended")).ok()?;
        Some((changes, watch))
    };
    Ok(stream::unfold(watch, next).boxed())
}
