//! Reads a copy from the device and checks it.
//!
//! Only the catalog's holes are skipped, never the volume's own. A copy that lacks more than those is damaged.

use std::fs::File;
use std::io;
use std::sync::Arc;

use super::files::{Receipt, Volume, blocking};
use super::frame::Verifier;
use super::reads::{Advice, advise, read_at};
use crate::host::BlockId;
use crate::store::catalog::{Catalog, Holes};
use crate::store::fault::Fault;

const STEP: u32 = 1 << 20;

impl Volume {
    /// Checks that the first `len` bytes are durable and good on the device itself.
    pub async fn verify(self: &Arc<Self>, catalog: &Catalog, block: BlockId, len: u32) -> Result<(), Fault> {
        self.set_known_good(block, false);
        let mut holes = self.holes_to_skip(catalog, block).await?;
        let mut good = 0;
        loop {
            let volume = self.clone();
            let skipped = holes.clone();
            let check = move || {
                let mut verifier = Verifier::at(block, good);
                let outcome = volume.check(block, len, &skipped, &mut verifier);
                Ok((verifier.good(), outcome))
            };
            let (reached, outcome) = blocking(check).await?;
            if !matches!(outcome, Err(Fault::Damaged(_))) {
                return outcome;
            }
            // The sweep may have punched a hole meanwhile.
            let latest = self.holes_to_skip(catalog, block).await?;
            if latest == holes {
                return outcome;
            }
            good = reached;
            holes = latest;
        }
    }

    /// The same for a sealed block, unless that was done lately.
    pub async fn verify_unless_recent(
        self: &Arc<Self>,
        catalog: &Catalog,
        block: BlockId,
        len: u32,
    ) -> Result<(), Fault> {
        if !self.is_known_good(block) {
            self.verify(catalog, block, len).await?;
            self.set_known_good(block, true);
        }
        Ok(())
    }

    /// A receipt for a copy that was here already, once it has been read and found good.
    pub async fn adopt(self: &Arc<Self>, catalog: &Catalog, block: BlockId, len: u32) -> Result<Receipt, Fault> {
        self.verify(catalog, block, len).await?;
        self.receipt(block, len)
    }

    /// A copy that has no holes costs the catalog nothing.
    async fn holes_to_skip(&self, catalog: &Catalog, block: BlockId) -> Result<Holes, Fault> {
        if self.freed_of(block).is_none() {
            return Ok(Holes::default());
        }
        Ok(catalog.block(block).await?.ok_or(Fault::Missing)?.value.holes)
    }

    /// Reads on from where the verifier stands.
    fn check(&self, block: BlockId, len: u32, holes: &Holes, verifier: &mut Verifier) -> Result<(), Fault> {
        let file = File::open(self.path(block))?;
        self.sync(&file)?;
        self.sync_names()?;
        // Its end may be a hole, which is not read.
        if file.metadata()?.len() < len.into() {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        advise(&file, Advice::Forget);
        while let Some(run) = holes.next_run(verifier.good(), len) {
            verifier.skip_to(run.start)?;
            for offset in run.clone().step_by(STEP as usize) {
                let step = STEP.min(run.end - offset);
                self.pace.count(step);
                verifier.update(&read_at(&file, offset.into(), step as usize)?)?;
            }
            verifier.finish(run.end)?;
        }
        Ok(())
    }
}
