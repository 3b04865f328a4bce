//! Copies of blocks between agents. The receiver asks for one piece after another, so it alone
//! decides how many bytes are on their way to it. `docs/pacing.md` has the design.

#[cfg(test)]
pub mod empty;
mod pacer;
mod queue;
mod receiver;
mod sender;
pub mod storage;
#[cfg(test)]
mod tests;
mod throttle;
pub mod window;

use std::sync::Arc;

use self::queue::Queues;
use self::receiver::Receiver;
use self::sender::Sender;
use self::storage::Storage;
pub use self::throttle::Throttle;
use super::peers::Peers;
use super::wire::{Answer, Fault, Request, reply};

pub struct Transfers {
    pub receiver: Arc<Receiver>,
    sender: Sender,
    queues: Queues,
}

impl Transfers {
    pub fn new(peers: Peers, storage: Arc<dyn Storage>) -> Self {
        let receiver = Arc::new(Receiver::new(peers.clone(), storage.clone()));
        Self { sender: Sender::new(peers, storage), queues: Queues::new(receiver.clone()), receiver }
    }

    pub async fn answer(&self, request: Request) -> Answer {
        match request {
            Request::Read(read) => self.sender.piece(read).await,
            Request::Filler { len, timed } => self.sender.filler(len, timed).await,
            Request::Pull { block, len, source } => reply(self.receiver.pull(block, len, source).await?),
            Request::Enqueue(moves) => reply(self.queues.enqueue(moves)?),
            Request::Collect { queue, after } => reply(self.queues.collect(queue, after).await?),
            _ => Err(Fault::Failed("the request is not about a transfer".into())),
        }
    }
}
