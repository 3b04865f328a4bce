//! Plans a live store's rescale here, from its catalog and its measured rates.

use anyhow::ensure;

use super::target::Target;
use crate::api::{BalanceGoal, Spec};
use crate::reconcile::{DryRun, dry_run};
use crate::rescale::{OtherWork, PodReadings, Preview};
use crate::store::catalog::Catalog;

pub async fn preview_rescale(
    target: &Target,
    spec: &Spec,
    balance: Option<BalanceGoal>,
) -> anyhow::Result<Result<Preview, String>> {
    let wanted = match spec.wanted() {
        Ok(wanted) => wanted,
        Err(invalid) => return Ok(Err(invalid.to_string())),
    };
    let agent = target.remote().await?;
    let reports = agent.reports().await?;
    let loads = if spec.rescale.weights.is_some() { agent.loads().await? } else { Default::default() };
    let catalog = Catalog::new(agent);
    let roster = catalog.roster().await?;
    if let Some((_, silent)) = roster.unparked().find(|(id, _)| !reports.contains_key(id)) {
        eprintln!("pod {} is silent; nothing would move until it is back or given up", silent.ordinal);
    }
    if wanted.paused {
        eprintln!("spec.paused is set; nothing would move until it is taken back");
    }
    let size = roster.running_size();
    ensure!(size > 0, "the store has no pods yet");
    ensure!(balance.is_none() || size == wanted.pods, "the store is being rescaled; a balance would start after that");
    let hpa = if wanted.pods < size { target.hpa().await? } else { None };
    let used = reports.iter().map(|(&volume, report)| (volume, report.used)).collect();
    let readings = PodReadings { other_work: OtherWork::of(&reports), loads, used };
    let outcome = dry_run(&catalog, &DryRun { wanted, hpa, balance, readings }).await?;
    Ok(outcome.map_err(|why| why.to_string()))
}
