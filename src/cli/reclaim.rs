//! `reclaim`: ends the hold that follows a restore.

use super::global::Global;
use super::target;
use crate::store::rpc::requests::EndHold;

/// Delete what a restore gave up, without waiting a day; the restore is then final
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
        "nothing is held from a restore"
    };
    global.output.print(&serde_json::json!({"wasHeld": was_held}), |_| Ok(text.into()))
}
