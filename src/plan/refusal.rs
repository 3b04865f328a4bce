//! Why no plan exists, with the remedy.

use crate::model::Size;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DoesNotFit {
    #[error(
        "{pods} pods cannot hold {copies} copies of each block on different pods; set spec.replicas to {copies} or more"
    )]
    TooFewPods { pods: usize, copies: usize },
    #[error(
        "the store holds {data}, copies included, but {pods} pods have room for {room}; delete {excess} of objects, or keep {enough} pods or more"
    )]
    TooMuchData { data: Size, pods: usize, room: Size, excess: Size, enough: usize },
    #[error(
        "the store's {data} would fit in the {room} of {pods} pods only by putting copies of a block in one zone, on one node or on one pod; \
         delete objects, or keep more pods"
    )]
    NoRoomApart { data: Size, pods: usize, room: Size },
    #[error(
        "{bytes} of blocks have no copy on the first {pods} pods, which have no room for them; delete objects, or keep more pods"
    )]
    NoRoomBelow { pods: u32, bytes: Size },
}
