//! Why the gate stays shut.

use crate::host::BlockId;
use crate::store::catalog;
use crate::store::fault::Fault;

#[derive(Clone, Debug, thiserror::Error)]
pub enum RemovalBlocked {
    #[error("pod {0} is not fenced from writes")]
    NotFenced(u32),
    #[error("pod {0} does not answer ({1}); it may hold anything, so bring it back")]
    Silent(u32, Fault),
    #[error("pod {0} was replaced since its volume was seen")]
    Replaced(u32),
    #[error("block {1} is still on pod {0}")]
    NotEmpty(u32, BlockId),
    #[error("block {block} has {good} of {copies} copies on the other pods; `elasticstore fsck` names its keys")]
    TooFewCopies { block: BlockId, good: usize, copies: usize },
    #[error("block {0} has no copy on the pods that go on running")]
    Offline(BlockId),
    #[error("pod {0} lacks the claim that is to keep its volume")]
    NoClaim(u32),
    #[error("the store's membership changed during the check")]
    Changed,
    #[error("the spec or a pod that stays changed during the check, so no pod goes early")]
    NoLongerEarly,
    #[error("the pods could not be seen again after the check: {0}")]
    Unobserved(String),
    #[error("the check has crashed and is tried again; please report this with the operator's log")]
    Crashed,
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
}
