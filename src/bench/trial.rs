//! Puts one store through the workload: fill, then read and rescale in turn, then fsck.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::time::{Instant, sleep, timeout};

use super::report::{Outcome, Trial};
use super::site::Site;
use super::spread;
use super::workload::Workload;
use crate::api::Status;
use crate::client::{OnProgress, Unreachable, follow};
use crate::local::StoreState;
use crate::model::{Rates, Span};
use crate::rescale::ProbedRates;
use crate::store::agent;
use crate::store::catalog::Catalog;
use crate::store::repair::{Fsck, fsck};
use crate::store::rpc::{Remote, SyntheticAction, SyntheticJob};

/// All blocks are of one size, so reading only their starts loads them in the same proportions.
const READ_LEN: u32 = 64 << 10;
/// The bytes that each pod is given to write or read in one call.
const BATCH: usize = 64 << 20;
/// How long a status may stay the same: before any operator has seen the store, and after.
const UNSEEN: Duration = Duration::from_secs(60);
const STUCK: Duration = Duration::from_secs(600);
/// A cluster that gives no answer is asked so often, this far apart.
const LOOKS: (usize, Duration) = (10, Duration::from_secs(3));
/// A rescale starts once clients' recent traffic counts for less than this share of a link, or after so many seconds.
const QUIET: (f64, usize) = (0.05, 30);

pub async fn run(site: &Site, workload: &Workload, on_progress: OnProgress<'_>) -> anyhow::Result<Trial> {
    let Workload { sizes, blocks, block_len, reads, .. } = workload;
    at_rest(site, sizes[0], on_progress).await?;
    on_progress(&format!("Writing {blocks} blocks, {} with their copies", workload.stored()));
    let mut agent = site.agent().await?;
    let keys: Vec<_> = (0..*blocks).collect();
    work(&agent, SyntheticAction::Write, &keys, *block_len, sizes[0]).await.context("cannot fill the store")?;
    let catalog = Catalog::new(agent.clone());
    let rates = ProbedRates::load(&catalog).await?.typical();
    let heat = spread::heat(&catalog, reads).await?;
    let mut before = spread::shares(&catalog, &heat).await?;
    let mut rescales = Vec::new();

    for (&from, &to) in sizes.iter().zip(&sizes[1..]) {
        on_progress(&format!("Reading {} times, then scaling to {to} pods", reads.len()));
        work(&agent, SyntheticAction::Read, reads, READ_LEN.min(*block_len), from)
            .await
            .context("cannot read the store")?;
        quieten(&agent, rates).await?;
        site.scale(to).await?;
        let report =
            at_rest(site, to, on_progress).await?.last_rescale.filter(|last| (last.from, last.to) == (from, to));
        let report = report.with_context(|| format!("the store has no record of going from {from} to {to} pods"))?;
        agent = site.agent().await?;
        let after = spread::shares(&Catalog::new(agent.clone()), &heat).await?;
        rescales.push(Outcome::new(&report, &before, after.clone()));
        before = after;
    }

    on_progress("Checking every copy");
    let (findings, _) = agent.ask(Fsck { repair: false }).await?;
    fsck::verdict(&findings)?;
    ensure!(findings.objects == u64::from(*blocks), "{blocks} blocks were written, but {} are there", findings.objects);
    Ok(Trial { rates, rescales, good_copies: findings.good_copies })
}

async fn work(agent: &Remote, action: SyntheticAction, keys: &[u32], len: u32, pods: u32) -> anyhow::Result<()> {
    let style = ProgressStyle::with_template("{bar:36} {pos} of {len}")?;
    let bar = ProgressBar::new(keys.len() as u64).with_style(style).with_finish(ProgressFinish::AndClear);
    for keys in keys.chunks((BATCH / len as usize * pods as usize).min(agent::MAX_KEYS)) {
        let asked = agent.ask(SyntheticJob { action, keys: keys.into(), len });
        timeout(agent::PATIENCE * 2, asked).await.context("the agent does not answer")??;
        bar.inc(keys.len() as u64);
    }
    Ok(())
}

/// The estimate expects clients to go on as they lately have, but ours have stopped.
async fn quieten(agent: &Remote, rates: Rates) -> anyhow::Result<()> {
    let Some(link) = rates.network else { return Ok(()) };
    for _ in 0..QUIET.1 {
        let reports = agent.reports().await?;
        let traffic: f64 = reports.values().map(|report| report.client_rate).sum();
        if traffic <= QUIET.0 * link.get() * reports.len() as f64 {
            break;
        }
        sleep(Duration::from_secs(1)).await;
    }
    Ok(())
}

async fn look(site: &Site) -> anyhow::Result<StoreState> {
    for _ in 1..LOOKS.0 {
        match site.state().await {
            Err(error) if error.is::<Unreachable>() => sleep(LOOKS.1).await,
            answer => return answer,
        }
    }
    site.state().await
}

async fn at_rest(site: &Site, pods: u32, on_progress: OnProgress<'_>) -> anyhow::Result<Status> {
    let last = RefCell::new((Status::default(), Instant::now()));
    let look = async || {
        let state = look(site).await?;
        let status = &state.status;
        let mut last = last.borrow_mut();
        if last.0 != *status {
            *last = (status.clone(), Instant::now());
        }
        let still = last.1.elapsed();
        ensure!(
            status.observed_generation > 0 || still < UNSEEN,
            "no operator has seen the store in {}; check that one runs and watches this namespace",
            Span(UNSEEN)
        );
        ensure!(still < STUCK, "the store has made no progress in {}: {}", Span(STUCK), status.message);
        Ok(state)
    };
    Ok(follow::follow(pods, Duration::from_millis(250), on_progress, look).await?.status)
}
