//! The requests that agents answer, and their replies. TLS negotiates the version of the protocol.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::host::{BlockId, Id, VolumeId};
use crate::model::Rate;
use crate::plan::Layout;
use crate::store::fault::Fault;
use crate::store::volume::Receipt;

/// The most moves that a leader has with one receiver.
pub const MAX_QUEUED: usize = 512;
/// `Collect` answers after this long even if no move has ended.
pub const COLLECT_WAIT: Duration = Duration::from_secs(2);

/// A reply's header and payload.
pub type Answer = Result<(Value, Bytes), Fault>;

pub fn reply(header: impl Serialize) -> Answer {
    Ok((serde_json::to_value(header).map_err(|error| Fault::Failed(error.to_string()))?, Bytes::new()))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    /// Addresses are reused, so every call names the volume that it is meant for.
    pub volume: Option<VolumeId>,
    pub request: Request,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Request {
    /// Answers with a [`AgentReport`].
    Report,
    /// Adds the payload at the end of a block, durably. Answers with a [`Receipt`].
    Append {
        block: BlockId,
        offset: u32,
        /// The bytes are repacked ones, and will free more than they take.
        #[serde(default)]
        replaces: bool,
    },
    /// Renews a [`Receipt`].
    Confirm {
        block: BlockId,
        len: u32,
    },
    /// Renews a [`Receipt`] for each of the blocks, given with their lengths. Answers with none for one that is gone.
    ConfirmEach {
        blocks: Vec<(BlockId, u32)>,
    },
    /// Answers with the bytes as payload, unchecked.
    Read(Read),
    /// Makes a verified, durable copy of a sealed block. Answers with [`Pulled`].
    Pull {
        block: BlockId,
        len: u32,
        source: VolumeId,
    },
    /// Starts a pull for each of the moves, and answers at once.
    Enqueue(Enqueue),
    /// Answers with [`Collected`]: the outcomes of a queue's moves that follow the first `after`, once there are some.
    Collect {
        queue: Id,
        after: u64,
    },
    /// Watches the agent for a moment, and answers with its [`Strain`].
    Strain,
    /// Reads a copy from the device and checks it.
    Verify {
        block: BlockId,
        len: u32,
    },
    /// Answers with those of the blocks, given with their lengths, whose copies are not good.
    #[serde(rename = "vouch")]
    VerifyBatch {
        blocks: Vec<(BlockId, u32)>,
    },
    /// Answers with a page of block ids and lengths as payload.
    Inventory {
        from: BlockId,
        /// Only those that do not belong on this ordinal.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        strays: Option<(Layout, u32)>,
    },
    /// A hint to look these blocks up in the catalog, since they may be garbage now.
    Review {
        blocks: Vec<BlockId>,
    },
    /// Answers with that many zeros, throttled like a background read.
    Filler {
        len: u32,
        #[serde(default)]
        timed: bool,
    },
    ProbeNetwork {
        peers: Vec<VolumeId>,
    },
    ProbeDevice,
    /// Answers with the pod's [`Costs`](crate::model::Costs).
    ProbeCosts,
    /// Answers with the ids and loads of its blocks that clients have lately read, as payload.
    Heat,
    /// The rest are about the whole store, and any agent answers them.
    Fsck,
    FsckAndRepair,
    Census,
    /// Answers again and again with a piece of a catalog backup as payload, and last with none.
    Backup,
    /// Answers with the [`AgentReport`] of each member that gives one.
    Reports,
    /// Answers like `Heat`, with the sums over all members.
    Loads,
    /// Reads the catalog for a command that cannot reach it.
    Records(CatalogQuery),
    /// Writes or reads made-up objects for `bench`. If the call names no volume, all pods share the work.
    Synthetic(SyntheticJob),
}

impl Request {
    pub fn is_for_any_agent(&self) -> bool {
        use Request::*;
        matches!(self, Fsck | FsckAndRepair | Census | Reports | Loads | Records(_) | Synthetic(_))
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Read {
    pub block: BlockId,
    pub offset: u32,
    pub len: u32,
    /// Set for a move, whose reads are throttled.
    pub background: bool,
    /// Asks for the copy's load as the header. An older agent gives none.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub heat: bool,
    /// Asks for a [`SourceState`] as the header. An older agent gives none.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub timed: bool,
    /// Set if buckets take turns.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dataset: Option<Dataset>,
}

impl Read {
    pub fn for_client(block: BlockId, offset: u32, len: u32, dataset: Option<Dataset>) -> Self {
        Self { block, offset, len, background: false, heat: false, timed: false, dataset }
    }

    /// The first read of a move. It asks for no bytes, and has the source read the whole block ahead.
    pub fn preparation(block: BlockId) -> Self {
        Self { background: true, heat: true, ..Self::for_client(block, 0, 0, None) }
    }

    /// The reads of a move that follow its preparation.
    pub fn piece(block: BlockId, offset: u32, len: u32) -> Self {
        Self { background: true, timed: true, ..Self::for_client(block, offset, len, None) }
    }

    /// A receiver of the first release sends no preparation, and does not time its pieces.
    pub fn starts_a_move(&self) -> bool {
        self.offset == 0 && !self.timed
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AgentReport {
    pub pod: String,
    /// The bytes a second that it has lately received for clients.
    pub client_rate: f64,
    /// A digest of the certificates that it uses and trusts.
    #[serde(default)]
    pub credentials: String,
    /// Why the agent has stopped, if it has.
    pub halted: Option<String>,
    /// The bytes on its volume.
    #[serde(default)]
    pub used: u64,
    /// Since it started: the bytes of objects that clients wrote and read, and those of blocks that it pulled.
    #[serde(default)]
    pub served: u64,
    #[serde(default)]
    pub moved: u64,
    /// The part of `served` that clients wrote.
    #[serde(default)]
    pub written: u64,
    /// Its clock, in milliseconds since 1970.
    #[serde(default)]
    pub now: i64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pulled {
    pub receipt: Receipt,
    /// False if a good copy was there already.
    pub fetched: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Enqueue {
    /// Made up by the leader. The first call makes the queue.
    pub queue: Id,
    /// How many moves were sent to this queue before.
    pub after: u64,
    pub moves: Vec<QueuedMove>,
    /// Below this rate, the receiver no longer gives way to clients.
    pub least_rate: Option<Rate>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct QueuedMove {
    /// The leader's name for it.
    pub number: usize,
    pub block: BlockId,
    pub len: u32,
    pub source: VolumeId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub number: usize,
    pub result: Result<Pulled, Fault>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Collected {
    pub outcomes: Vec<Outcome>,
    /// The bytes that have arrived of the moves that have no outcome yet.
    pub partial_bytes: u64,
}

/// What a source says with each piece, for the receiver to set its pace by.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct SourceState {
    /// How long it had the request. That time was not spent on the network.
    pub held_micros: u64,
    pub has_clients: bool,
}

impl SourceState {
    pub fn held(&self) -> Duration {
        Duration::from_micros(self.held_micros)
    }
}

/// The seconds that pulls have waited, added up over all of them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Waits {
    pub source: f64,
    pub link: f64,
    pub device: f64,
}

/// What an agent was busy with during a moment.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Strain {
    pub waits: Waits,
    /// The share in use of its processor limit or of its machine's cores, whichever is more.
    pub processor: f64,
    /// The bytes that it received.
    pub for_moves: u64,
    pub for_clients: u64,
}

/// Stands for a bucket. Two that happen to get the same number share a turn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Dataset(u16);

impl Dataset {
    pub fn of(bucket: &str) -> Self {
        Self(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, bucket.as_bytes()) as u16)
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct DeviceRates {
    pub read: Option<Rate>,
    pub write: Option<Rate>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum CatalogQuery {
    Get(Vec<String>),
    Range { start: Vec<u8>, end: Vec<u8>, limit: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum SyntheticAction {
    Write,
    /// Also checks the bytes.
    Read,
}

/// Writes or reads the first `len` bytes of an object for each key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SyntheticJob {
    pub action: SyntheticAction,
    pub keys: Vec<u32>,
    pub len: u32,
}

pub const INVENTORY_PAGE: usize = 100_000;

#[cfg(test)]
mod tests {
    use futures::executor::block_on;
    use proptest::prelude::*;

    use super::*;
    use crate::store::net::{MAX_PAYLOAD, receive, receive_payload, send};

    fn message(request: Request, payload: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        block_on(send(&mut bytes, &Call { volume: Some(Id(1)), request }, payload)).unwrap();
        bytes
    }

    fn samples() -> Vec<Vec<u8>> {
        let pull = Request::Pull { block: Id(2), len: 3, source: Id(4) };
        vec![message(Request::Append { block: Id(2), offset: 8, replaces: false }, b"frames"), message(pull, b"")]
    }

    #[test]
    fn fields_of_a_newer_release_are_ignored_and_those_of_an_older_one_suffice() {
        let newer = r#"{"volume": null, "deadline": 5, "request": {"verify": {"block": "2", "len": 3, "deep": true}}}"#;
        assert!(matches!(serde_json::from_str::<Call>(newer).unwrap().request, Request::Verify { len: 3, .. }));
        assert_eq!(serde_json::from_str::<AgentReport>(r#"{"pod": "p", "clientRate": 0}"#).unwrap().pod, "p");
    }

    #[test]
    fn a_read_is_written_as_the_first_release_reads_it() {
        let written = serde_json::to_value(Request::Read(Read::for_client(Id(2), 8, 3, None))).unwrap();
        assert_eq!(
            written,
            serde_json::json!({"read": {"block": "0000000000000002", "offset": 8, "len": 3, "background": false}})
        );
    }

    proptest! {
        #![proptest_config(crate::fuzz::seeded(512))]

        #[test]
        fn a_mangled_message_is_refused_or_within_the_limits(bytes in crate::fuzz::mangled(samples())) {
            let mut stream = bytes.as_slice();
            if let Ok((_, len)) = block_on(receive::<Call>(&mut stream)) {
                prop_assert!(len <= MAX_PAYLOAD);
                let is_whole = stream.len() >= len;
                prop_assert_eq!(block_on(receive_payload(&mut stream, len)).ok().map(|payload| payload.len()), is_whole.then_some(len));
            }
        }
    }
}
