//! `fsck`: has one agent check every copy, and prints what it found.

use std::fmt::Write;

use super::global::Global;
use super::target;
use crate::model::{Size, counted};
use crate::store::repair::{Findings, Fsck, verdict};

/// Read every copy; exit 0 only if every block has all its copies and they are good
#[derive(clap::Args)]
#[command(after_help = "Example:\n  elasticstore fsck scratch")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// Replace each bad copy from a good one
    #[arg(long)]
    repair: bool,
}

pub async fn run(Args { target, repair }: Args, global: &Global) -> anyhow::Result<()> {
    let findings = target.find(global).await?.ask(Fsck { repair }).await?;
    global.output.print(&findings, text)?;
    verdict(&findings)
}

pub fn text(findings: &Findings) -> anyhow::Result<String> {
    let Findings { objects, blocks, good_copies, bytes_read, .. } = findings;
    let mut out = format!(
        "{} in {}; read {}, {}\n",
        counted(objects, "object"),
        counted(blocks, "block"),
        counted(good_copies, "good copy"),
        Size(*bytes_read)
    );
    if findings.repaired_copies > 0 {
        writeln!(out, "replaced {}", counted(findings.repaired_copies, "bad copy"))?;
    }
    if findings.parked_copies > 0 {
        let unread = counted(findings.parked_copies, "copy");
        writeln!(out, "did not read {unread} on parked volumes; scale up to check those")?;
    }
    if let Some(when) = findings.last_backup {
        writeln!(out, "the catalog was last backed up at {when:.0}")?;
    }
    findings.problems.iter().try_for_each(|problem| writeln!(out, "{problem}"))?;
    findings.at_risk_keys.iter().try_for_each(|key| writeln!(out, "at risk: {key:?}"))?;
    findings.unreadable_keys.iter().try_for_each(|key| writeln!(out, "unreadable: {key:?}"))?;
    findings.unreadable_uploads.iter().try_for_each(|upload| writeln!(out, "to be aborted: upload {upload}"))?;
    Ok(out)
}
