//! `fsck`: has one agent check every copy, and prints what it found.

use std::fmt::Write;
use std::io::Write as _;
use std::time::{Duration, Instant};

use super::global::Global;
use super::target;
use crate::model::{Size, Span, counted, seconds};
use crate::store::fault::Fault;
use crate::store::repair::{Findings, FollowFsck, Fsck, FsckNews, FsckProgress, verdict};
use crate::store::rpc::Remote;

/// Fewer blocks say too little about the time that all take.
const LEAST_SHARE_TO_FORESEE: f64 = 0.01;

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
    let findings = check(&*target.find(global).await?.remote().await?, repair).await?;
    global.output.print(&findings, text)?;
    verdict(&findings)
}

/// Tells on standard error how far the check has come, unless the agent is too old to say.
async fn check(agent: &Remote, repair: bool) -> Result<Findings, Fault> {
    let start = Instant::now();
    let mut news = match agent.ask(FollowFsck { repair }).await {
        Err(fault) if fault.is_unknown_request() => return Ok(agent.ask(Fsck { repair }).await?.0),
        answer => answer?.0,
    };
    loop {
        match news {
            FsckNews::Findings(findings) => return Ok(findings),
            FsckNews::Progress(progress) => _ = writeln!(std::io::stderr(), "{}", so_far(progress, start.elapsed())),
        }
        news = agent.next_answer::<FollowFsck>().await?;
    }
}

fn so_far(FsckProgress { share, bytes_read, objects }: FsckProgress, elapsed: Duration) -> String {
    let read = Size(bytes_read);
    if objects > 0 {
        return format!("read all blocks, {read}; checked {} so far", counted(objects, "object"));
    }
    let mut line = format!("read {:.0}% of the blocks, {read}", (100.0 * share).floor());
    if share >= LEAST_SHARE_TO_FORESEE {
        line += &format!("; about {} left", Span(seconds(elapsed.as_secs_f64() * (1.0 - share) / share)));
    }
    line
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::agent::testing::Rig;

    #[test]
    fn progress_foresees_the_end_once_it_can() {
        let line =
            |share, objects| so_far(FsckProgress { share, bytes_read: 1 << 30, objects }, Duration::from_secs(10));
        assert_eq!(line(0.0, 0), format!("read 0% of the blocks, {}", Size(1 << 30)));
        assert!(line(0.25, 0).ends_with(&format!("about {} left", Span(Duration::from_secs(30)))));
        assert!(line(1.0, 2).ends_with("checked 2 objects so far"));
    }

    #[tokio::test]
    async fn a_slow_check_tells_of_its_progress_and_then_gives_its_findings() {
        let rig = Rig::new(1, 1).await;
        rig.fill(1).await;
        let (block, _) = rig.locate("0").await;
        let address = rig.catalog.roster().await.unwrap().volumes[&rig.volume(0)].address;
        let agent = Remote::new(Box::new(rig.tls.connect(address).await.unwrap()));
        // To open a pipe for reading takes until something opens it for writing.
        let file = rig.file(0, block);
        std::fs::remove_file(&file).unwrap();
        assert!(std::process::Command::new("mkfifo").arg(&file).status().unwrap().success());
        let mut news = agent.ask(FollowFsck { repair: false }).await.unwrap().0;
        let _writer = std::fs::File::options().read(true).write(true).open(&file).unwrap();
        assert!(matches!(news, FsckNews::Progress(FsckProgress { bytes_read: 0, .. })));
        while let FsckNews::Progress(_) = news {
            news = agent.next_answer::<FollowFsck>().await.unwrap();
        }
        assert!(matches!(news, FsckNews::Findings(findings) if findings.unreadable_keys == ["bucket/0"]));
    }
}
