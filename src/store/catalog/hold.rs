//! The hold that follows a restore. While it lasts, the volumes keep what the restored catalog does not know, so that
//! a restore from the wrong backup can be made again from the right one.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::error::Result;
use super::handle::Catalog;
use super::keys::HOLD;
use crate::host::now_millis;
use crate::store::kv::Batch;

const LENGTH: Duration = Duration::from_secs(24 * 3600);

/// Both times are in milliseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hold {
    /// When the restore began. Files written later are not held.
    pub since: i64,
    pub until: i64,
}

impl Hold {
    pub fn is_over(&self) -> bool {
        now_millis() >= self.until
    }
}

impl Catalog {
    pub async fn begin_hold(&self) -> Result<()> {
        let since = now_millis();
        let hold = Hold { since, until: since + LENGTH.as_millis() as i64 };
        self.commit(Batch::default().put(HOLD, &hold)).await.map(drop)
    }

    /// Returns whether there was one. The record stays, or is made, since its end also lifts the sweeps' brakes.
    pub async fn end_hold(&self) -> Result<bool> {
        let hold = self.get::<Hold>(HOLD).await?;
        let now = now_millis();
        self.commit(Batch::default().put(HOLD, &Hold { since: now, until: now })).await?;
        Ok(hold.is_some_and(|hold| !hold.is_over()))
    }
}
