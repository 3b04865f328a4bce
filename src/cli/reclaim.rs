//! `reclaim`: ends the hold that follows a restore, and lifts the brakes on the sweeps.

use super::global::Global;
use super::target;
use crate::store::rpc::requests::EndHold;

/// Delete the copies that the catalog does not know, held after a restore or withheld by a sweep
#[derive(clap::Args)]
#[command(after_help = "Example:\n  elasticstore reclaim scratch")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
}

pub async fn run(Args { target }: Args, global: &Global) -> anyhow::Result<()> {
    let was_held = target.find(global).await?.ask(EndHold).await?;
    let text = if was_held {
        "the volumes will delete what the restore gave up, starting within a minute"
    } else {
        "nothing is held from a restore; the volumes will delete any copies that their sweeps have withheld"
    };
    global.output.print(&serde_json::json!({"wasHeld": was_held}), |_| Ok(text.into()))
}
