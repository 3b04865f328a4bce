//! The requests that agents answer, each with the type of its reply. TLS negotiates the version of the protocol.

use std::collections::BTreeMap;

use bytes::{BufMut, Bytes};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::messages::{
    AgentReport, CatalogQuery, Collected, DeviceRates, Enqueue, Prepared, Pulled, Read, SourceState, Strain,
    SyntheticJob,
};
use crate::host::{BlockId, Id, VolumeId};
use crate::model::{Costs, Rate};
use crate::plan::Layout;
use crate::store::catalog::Loss;
use crate::store::fault::Fault;
use crate::store::kv::Revision;
use crate::store::volume::Receipt;

/// A reply's header and payload.
pub type Answer = Result<(Value, Bytes), Fault>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    /// Addresses are reused, so every call names the volume that it is meant for.
    pub volume: Option<VolumeId>,
    pub request: Request,
}

/// A request as it travels. Releases run side by side, so the names here are fixed.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Request {
    Report,
    Append(Append),
    Confirm(Confirm),
    ConfirmEach(ConfirmEach),
    Read(Read),
    AwaitArrival(AwaitArrival),
    Pull(Pull),
    Enqueue(Enqueue),
    Collect(Collect),
    Strain,
    Verify(Verify),
    #[serde(rename = "vouch")]
    VerifyBatch(VerifyBatch),
    Inventory(ListFiles),
    Review(Review),
    Filler(Filler),
    ProbeNetwork(ProbeNetwork),
    ProbeDevice,
    ProbeCosts,
    Heat,
    Fsck,
    FsckAndRepair,
    FollowFsck {
        repair: bool,
        /// An older agent ignores these two, and checks everything.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        run: Option<Id>,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        resume: bool,
    },
    #[serde(rename = "census")]
    Usage,
    Overview,
    /// Answers again and again with a piece of a catalog backup as payload, and last with none.
    Backup,
    BackUpSoon,
    Reports,
    Loads,
    Records(CatalogQuery),
    Synthetic(SyntheticJob),
    EndHold,
    GiveUp(GiveUp),
}

impl Request {
    /// Whether it is about the whole store, so that any agent may answer it.
    pub fn is_for_any_agent(&self) -> bool {
        use Request::*;
        matches!(
            self,
            Fsck | FsckAndRepair
                | FollowFsck { .. }
                | Usage
                | Overview
                | Reports
                | Loads
                | Records(_)
                | Synthetic(_)
                | EndHold
                | GiveUp(_)
        )
    }
}

/// Ties a request to the type of its reply's header. The caller and the agent both go through it, so they agree.
pub trait Method: Sized {
    type Reply: Serialize + DeserializeOwned;

    fn request(self) -> Request;

    fn reply(header: Self::Reply) -> Answer {
        Self::reply_with(header, Bytes::new())
    }

    fn reply_with(header: Self::Reply, payload: Bytes) -> Answer {
        Ok((serde_json::to_value(header).map_err(|error| Fault::Failed(error.to_string()))?, payload))
    }
}

/// Each line has a method, the request that it travels as, and its reply.
macro_rules! methods {
    ($($method:ty: $request:expr => $reply:ty;)*) => {$(
        impl Method for $method {
            type Reply = $reply;

            fn request(self) -> Request {
                ($request)(self)
            }
        }
    )*};
}

methods! {
    GetReport: |_| Request::Report => AgentReport;
    Append: Request::Append => Receipt;
    Confirm: Request::Confirm => Receipt;
    ConfirmEach: Request::ConfirmEach => Vec<Option<Receipt>>;
    ReadForClient: |ReadForClient(read)| Request::Read(read) => ();
    Prepare: |Prepare(block)| Request::Read(Read::preparation(block)) => Prepared;
    ReadPiece: |ReadPiece(read)| Request::Read(read) => Option<SourceState>;
    AwaitArrival: Request::AwaitArrival => u32;
    Pull: Request::Pull => Pulled;
    Enqueue: Request::Enqueue => ();
    Collect: Request::Collect => Collected;
    GetStrain: |_| Request::Strain => Strain;
    Verify: Request::Verify => ();
    VerifyBatch: Request::VerifyBatch => Vec<BlockId>;
    ListFiles: Request::Inventory => ();
    Review: Request::Review => ();
    Filler: Request::Filler => Option<SourceState>;
    ProbeNetwork: Request::ProbeNetwork => Option<Rate>;
    ProbeDevice: |_| Request::ProbeDevice => DeviceRates;
    ProbeCosts: |_| Request::ProbeCosts => Costs;
    GetHeat: |_| Request::Heat => ();
    GetBackup: |_| Request::Backup => ();
    BackUpSoon: |_| Request::BackUpSoon => Revision;
    GetReports: |_| Request::Reports => BTreeMap<VolumeId, AgentReport>;
    GetLoads: |_| Request::Loads => ();
    CatalogQuery: Request::Records => ();
    SyntheticJob: Request::Synthetic => ();
    EndHold: |_| Request::EndHold => bool;
    GiveUp: Request::GiveUp => usize;
}

pub struct GetReport;

/// Has an agent that keeps backups take its next one without waiting for the interval. It answers with a
/// revision that its newest backup includes, or zero.
pub struct BackUpSoon;

/// Ends the hold that follows a restore, and answers whether there was one.
pub struct EndHold;

/// Deletes those of these that are still lost, and answers how many that were.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GiveUp {
    pub losses: Vec<Loss>,
}

impl GiveUp {
    /// So many fit in one request, even with the longest keys.
    pub const MOST: usize = 32;
}

/// Adds the payload at the end of a block, durably.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Append {
    pub block: BlockId,
    pub offset: u32,
    /// The bytes are repacked ones, and will free more than they take.
    #[serde(default)]
    pub replaces: bool,
}

/// Renews a [`Receipt`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Confirm {
    pub block: BlockId,
    pub len: u32,
}

/// Renews a [`Receipt`] for each of the blocks, given with their lengths. One that is gone gets none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConfirmEach {
    pub blocks: Vec<(BlockId, u32)>,
}

/// The reply's payload has the bytes, unchecked.
pub struct ReadForClient(pub Read);

/// Has a source read a block ahead for a move.
pub struct Prepare(pub BlockId);

/// Part of a block that moves. An older agent gives no [`SourceState`].
pub struct ReadPiece(pub Read);

/// Waits briefly for a block that the agent is pulling to come as far as `end`. The reply says how far it has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AwaitArrival {
    pub block: BlockId,
    pub end: u32,
}

/// Makes a verified, durable copy of a sealed block.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pull {
    pub block: BlockId,
    pub len: u32,
    pub source: VolumeId,
}

/// Waits for the outcomes of a queue's moves that follow the first `after`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Collect {
    pub queue: Id,
    pub after: u64,
}

/// Has the agent watch itself for a moment.
pub struct GetStrain;

/// Reads a copy from the device and checks it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verify {
    pub block: BlockId,
    pub len: u32,
}

/// Finds those of the blocks, given with their lengths, whose copies are not good.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VerifyBatch {
    pub blocks: Vec<(BlockId, u32)>,
}

/// The reply's payload has a page of block ids and lengths.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ListFiles {
    pub from: BlockId,
    /// Only those that do not belong on this ordinal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strays: Option<(Layout, u32)>,
    /// Only those of these blocks, which are in order. An older agent lists the others too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only: Option<Vec<BlockId>>,
}

impl ListFiles {
    pub fn asks_for(&self, block: BlockId) -> bool {
        self.strays.as_ref().is_none_or(|(layout, pod)| !layout.home(block).contains(pod))
            && self.only.as_ref().is_none_or(|only| only.binary_search(&block).is_ok())
    }

    pub fn reply_with_files(files: impl IntoIterator<Item = (BlockId, u32)>) -> Answer {
        let mut page = Vec::new();
        for (block, len) in files {
            page.put_u64(block.0);
            page.put_u32(len);
        }
        Self::reply_with((), page.into())
    }
}

/// A hint to look these blocks up in the catalog, since they may be garbage now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Review {
    pub blocks: Vec<BlockId>,
}

/// Asks for that many zeros, throttled like the pieces of a move.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Filler {
    pub len: u32,
    #[serde(default)]
    pub timed: bool,
}

/// How fast the agent receives from these peers. The reply has no rate if the throttle decides that.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProbeNetwork {
    pub peers: Vec<VolumeId>,
}

pub struct ProbeDevice;

pub struct ProbeCosts;

/// The reply's payload has the ids and loads of the volume's blocks that clients have lately read.
pub struct GetHeat;

pub struct GetBackup;

/// The report of each member that gives one.
pub struct GetReports;

/// As [`GetHeat`], with the sums over all members.
pub struct GetLoads;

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
        let pull = Pull { block: Id(2), len: 3, source: Id(4) }.request();
        vec![message(Append { block: Id(2), offset: 8, replaces: false }.request(), b"frames"), message(pull, b"")]
    }

    #[test]
    fn fields_of_a_newer_release_are_ignored_and_those_of_an_older_one_suffice() {
        let newer = r#"{"volume": null, "deadline": 5, "request": {"verify": {"block": "2", "len": 3, "deep": true}}}"#;
        assert!(matches!(serde_json::from_str::<Call>(newer).unwrap().request, Request::Verify(Verify { len: 3, .. })));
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

    #[test]
    fn requests_keep_the_names_and_the_shape_that_the_first_release_knows() {
        let written = |request: Request| serde_json::to_string(&request).unwrap();
        assert_eq!(written(Request::Usage), r#""census""#);
        assert_eq!(written(VerifyBatch { blocks: Vec::new() }.request()), r#"{"vouch":{"blocks":[]}}"#);
        assert_eq!(
            written(ListFiles { from: Id(2), ..ListFiles::default() }.request()),
            r#"{"inventory":{"from":"0000000000000002"}}"#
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
