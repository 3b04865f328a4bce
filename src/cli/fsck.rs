//! `fsck`: has one agent check every copy, and prints what it found.

use std::fmt::Write;
use std::io::Write as _;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::global::Global;
use super::target;
use crate::host::Id;
use crate::model::{Size, Span, counted, seconds};
use crate::store::fault::Fault;
use crate::store::repair::{Findings, FollowFsck, Fsck, FsckNews, FsckProgress, verdict};
use crate::store::rpc::Remote;

/// Fewer blocks say too little about the time that all take.
const LEAST_SHARE_TO_FORESEE: f64 = 0.01;
/// A check that was interrupted is taken up so many times without getting further.
const RETRIES: u32 = 6;
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Read every copy; exit 0 only if every block has all its copies and they are good
#[derive(clap::Args)]
#[command(after_help = "Example:\n  elasticstore fsck scratch")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// Replace each bad copy from a good one
    #[arg(long)]
    repair: bool,
    /// Go on from where the last check was interrupted, if one was
    #[arg(long)]
    resume: bool,
}

pub async fn run(Args { target, repair, resume }: Args, global: &Global) -> anyhow::Result<()> {
    let target = target.find(global).await?;
    let request = FollowFsck { repair, resume, run: Some(Id::random()) };
    let findings = check_to_the_end(async || target.remote().await, request, RETRY_PAUSE).await?;
    global.output.print(&findings, text)?;
    verdict(&findings)
}

/// In a check of hours, some pod restarts. If it is the one that was asked, another goes on from its place.
async fn check_to_the_end(
    connect: impl AsyncFn() -> anyhow::Result<Arc<Remote>>,
    request: FollowFsck,
    pause: Duration,
) -> anyhow::Result<Findings> {
    let mut furthest = None;
    let mut tries_left = 0;
    loop {
        let before = furthest;
        let attempt = async { Ok(check(&*connect().await?, request, &mut furthest).await?) };
        let error: anyhow::Error = match attempt.await {
            Ok(findings) => return Ok(findings),
            Err(error) if furthest.is_none() => return Err(error),
            Err(error) => error,
        };
        if furthest > before {
            tries_left = RETRIES;
        }
        if tries_left == 0 {
            return Err(error.context("the check was cut short; add --resume to go on with it"));
        }
        tries_left -= 1;
        _ = writeln!(std::io::stderr(), "the check was interrupted ({error:#}); trying to go on");
        tokio::time::sleep(pause).await;
    }
}

/// Tells on standard error how far the check has come, unless the agent is too old to say. `furthest` has the
/// highest share of the blocks and count of objects so far.
async fn check(agent: &Remote, request: FollowFsck, furthest: &mut Option<(f64, u64)>) -> Result<Findings, Fault> {
    let mut news = match agent.ask(request).await {
        Err(fault) if fault.is_unknown_request() => return Ok(agent.ask(Fsck { repair: request.repair }).await?.0),
        answer => answer?.0,
    };
    let mut first = None;
    loop {
        let progress = match news {
            FsckNews::Findings(findings) => return Ok(findings),
            FsckNews::Progress(progress) => progress,
        };
        // A resumed check does not start at zero, so the pace is taken from the first news on.
        let (start, first_share) = *first.get_or_insert((Instant::now(), progress.share));
        _ = writeln!(std::io::stderr(), "{}", so_far(progress, progress.share - first_share, start.elapsed()));
        if Some((progress.share, progress.objects)) > *furthest {
            *furthest = Some((progress.share, progress.objects));
        }
        news = agent.next_answer::<FollowFsck>().await?;
    }
}

/// `gained` is the share of the blocks that was read in the time that has `elapsed`.
fn so_far(FsckProgress { share, bytes_read, objects }: FsckProgress, gained: f64, elapsed: Duration) -> String {
    let read = Size(bytes_read);
    if objects > 0 {
        return format!("read all blocks, {read}; checked {} so far", counted(objects, "object"));
    }
    let mut line = format!("read {:.0}% of the blocks, {read}", (100.0 * share).floor());
    if gained >= LEAST_SHARE_TO_FORESEE {
        line += &format!("; about {} left", Span(seconds(elapsed.as_secs_f64() * (1.0 - share) / gained)));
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
    if let Some(when) = findings.resumed_from {
        writeln!(out, "went on with the check that began at {when:.0}")?;
    }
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
    use std::cell::Cell;

    use super::*;
    use crate::store::agent::testing::Rig;
    use crate::store::net::framing;

    #[test]
    fn progress_foresees_the_end_once_it_can() {
        let line = |share, objects| {
            so_far(FsckProgress { share, bytes_read: 1 << 30, objects }, share, Duration::from_secs(10))
        };
        assert_eq!(line(0.0, 0), format!("read 0% of the blocks, {}", Size(1 << 30)));
        assert!(line(0.25, 0).ends_with(&format!("about {} left", Span(Duration::from_secs(30)))));
        assert!(line(1.0, 2).ends_with("checked 2 objects so far"));
    }

    /// An agent that gives these answers to one request, and then hangs up.
    fn agent_that_says(answers: Vec<FsckNews>) -> Arc<Remote> {
        let (ours, mut theirs) = tokio::io::duplex(4096);
        tokio::spawn(async move {
            framing::receive::<serde_json::Value>(&mut theirs).await.unwrap();
            for news in answers {
                framing::send(&mut theirs, &Ok::<_, Fault>(news), &[]).await.unwrap();
            }
        });
        Arc::new(Remote::new(Box::new(ours)))
    }

    #[tokio::test]
    async fn an_interrupted_check_is_taken_up_for_as_long_as_it_gets_further() {
        for (step, is_finished) in [(0.01, true), (0.0, false)] {
            let tries = Cell::new(0);
            let connect = async || {
                let share = step * f64::from(tries.replace(tries.get() + 1));
                let mut answers = vec![FsckNews::Progress(FsckProgress { share, ..FsckProgress::default() })];
                answers.extend((tries.get() == 20).then(|| FsckNews::Findings(Findings::default())));
                Ok(agent_that_says(answers))
            };
            match check_to_the_end(connect, FollowFsck::default(), Duration::ZERO).await {
                Ok(_) => assert!(is_finished),
                Err(error) => assert!(!is_finished && error.to_string().contains("--resume")),
            }
        }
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
        let mut news = agent.ask(FollowFsck::default()).await.unwrap().0;
        let _writer = std::fs::File::options().read(true).write(true).open(&file).unwrap();
        assert!(matches!(news, FsckNews::Progress(FsckProgress { bytes_read: 0, .. })));
        while let FsckNews::Progress(_) = news {
            news = agent.next_answer::<FollowFsck>().await.unwrap();
        }
        assert!(matches!(news, FsckNews::Findings(findings) if findings.unreadable_keys == ["bucket/0"]));
    }
}
