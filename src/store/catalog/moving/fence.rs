//! The two keys in etcd that close it: the pause, which stops commits for a few seconds, and the fence, which stops
//! commits and reads for good.

use serde::{Deserialize, Serialize};

use crate::host::Id;
use crate::store::catalog::keys::{
    MEMBERS, MOVE_BARRIER, MOVE_FENCE, MOVE_PAUSE, MOVE_STOPS, SETTINGS, SUSPENDED, volume_key,
};
use crate::store::catalog::record::{Versioned, decode};
use crate::store::kv::{Batch, Entry, Error, Etcd, Guard, Kv, Lease, Operation, Postgres, Result, Revision};

pub(super) const GUARD: Guard = Guard { commits: MOVE_STOPS, reads: MOVE_FENCE };
/// Begins a value that no release can read.
const UNREADABLE: &[u8] = b"moved to PostgreSQL ";

/// Names the one copy that may be put in force.
#[derive(Serialize, Deserialize)]
pub(super) struct Fence {
    pub schema: String,
    pub seal: Id,
}

/// What etcd says of itself.
pub(super) enum Source {
    /// With its settings, unless they are set aside for a recovery.
    InForce(Option<Entry>),
    Paused,
    Fenced(Versioned<Fence>),
    Empty,
}

impl Source {
    /// `etcd` must have no guard, here and below.
    pub async fn read(etcd: &Etcd) -> Result<Self> {
        let keys = [MOVE_FENCE, MOVE_PAUSE, SETTINGS, SUSPENDED].map(String::from);
        Ok(match &etcd.get(&keys).await?[..] {
            [Some(fence), ..] => Self::Fenced(decode(fence).map_err(|error| Error::Rejected(error.to_string()))?),
            [_, Some(_), ..] => Self::Paused,
            [_, _, settings @ Some(_), _] | [_, _, settings, Some(_)] => Self::InForce(settings.clone()),
            _ => Self::Empty,
        })
    }
}

impl Versioned<Fence> {
    /// Whoever sees the fence does this, so a mover that dies just after writing it holds nobody up.
    pub(super) async fn put_in_force(&self, postgres: &Postgres) -> Result<()> {
        if postgres.put_in_force(self.seal, self.revision).await? {
            return Ok(());
        }
        Err(Error::Unavailable(format!(
            "it has moved from etcd to the schema {} in PostgreSQL, but this database does not have the finished copy; \
             name the database that it moved to",
            self.schema
        )))
    }
}

/// The revision of the pause, which ends with the lease. `None` if etcd is closed already.
pub(super) async fn pause(etcd: &Etcd, lease: Lease) -> Result<Option<Revision>> {
    let mut batch = Batch::default();
    etcd.commit(batch.if_absent(MOVE_PAUSE).if_absent(MOVE_FENCE).put_leased(MOVE_PAUSE, &(), Some(lease))).await
}

/// Ends any pause, so that no fence can follow from it. False if the catalog has moved already.
/// It only deletes, which a full etcd allows.
pub async fn call_off(etcd: &Etcd) -> Result<bool> {
    let mut batch = Batch::default();
    Ok(etcd.commit(batch.if_absent(MOVE_FENCE).delete(MOVE_PAUSE).delete(MOVE_BARRIER)).await?.is_some())
}

/// The switch. `None` if the pause has ended, or if a process of an older release has joined in spite of it.
///
/// Older releases know no fence, so the commit also leaves what stops them. Without settings, a running agent halts and a
/// new one waits. With an unreadable member, the operator does nothing. With unreadable suspended settings, `restore`
/// and `recover` refuse.
pub(super) async fn write(
    etcd: &Etcd,
    fence: Fence,
    pause: Revision,
    settings: &Entry,
) -> Result<Option<Versioned<Fence>>> {
    let unreadable = |key: String, rest: &[u8]| Operation::Put { key, value: [UNREADABLE, rest].concat(), lease: None };
    let mut batch = Batch::default();
    batch.if_unchanged(MOVE_PAUSE, pause);
    batch.put(MOVE_FENCE, &fence).delete(MOVE_PAUSE).delete(MOVE_BARRIER);
    batch.if_unchanged(SETTINGS, settings.revision).delete(SETTINGS);
    batch.apply(unreadable(SUSPENDED.into(), &settings.value)).apply(unreadable(volume_key(Id(0)), &[]));
    let revision = etcd.commit_unless_written(&batch, MEMBERS, pause).await?;
    Ok(revision.map(|revision| Versioned { value: fence, revision }))
}
