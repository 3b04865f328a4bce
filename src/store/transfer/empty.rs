//! For tests: a volume that has every block, keeps no bytes, and takes time only to sync.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

use super::storage::{Incoming, Storage};
use crate::host::BlockId;
use crate::store::catalog::Holes;
use crate::store::fault::Fault;
use crate::store::net::MAX_PAYLOAD;
use crate::store::volume::Receipt;

/// Of a file and of its folder, on a slow NVMe device.
const SYNC: Duration = Duration::from_millis(2);

pub fn zeros(len: usize) -> Bytes {
    static ZEROS: [u8; MAX_PAYLOAD] = [0; MAX_PAYLOAD];
    Bytes::from_static(&ZEROS[..len])
}

pub struct EmptyVolume;

#[async_trait]
impl Storage for EmptyVolume {
    fn has(&self, _: BlockId) -> bool {
        true
    }

    fn has_holes(&self, _: BlockId) -> bool {
        false
    }

    async fn holes(&self, _: BlockId) -> Result<Holes, Fault> {
        Ok(Holes::default())
    }

    async fn read_ahead(&self, _: BlockId) {}

    async fn read(&self, _: BlockId, _: u32, len: u32) -> Result<Bytes, Fault> {
        Ok(zeros(len as usize))
    }

    async fn adopt(&self, _: BlockId, _: u32) -> Option<Receipt> {
        None
    }

    fn begin(&self, _: BlockId, _: u32, _: &Holes) -> Result<Box<dyn Incoming>, Fault> {
        Ok(Box::new(Self))
    }
}

#[async_trait]
impl Incoming for EmptyVolume {
    async fn write(&mut self, _: u32, _: Bytes) -> Result<(), Fault> {
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), Fault> {
        Ok(())
    }

    async fn rewind(&mut self) -> Result<u32, Fault> {
        Ok(0)
    }

    async fn finish(self: Box<Self>, _: Holes) -> Result<Receipt, Fault> {
        tokio::time::sleep(SYNC).await;
        Ok(Receipt { epoch: 0, used: 0 })
    }
}
