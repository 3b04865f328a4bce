//! Plans a live store's rescale here, from its catalog and its measured rates.

use anyhow::ensure;

use super::target::Target;
use crate::api::{BalanceGoal, Spec};
use crate::rescale::{Gear, Goal, Journal, MigrationRequest, Preview, ProbedRates, preview};
use crate::store::catalog::Catalog;

pub async fn preview_rescale(
    target: &Target,
    spec: &Spec,
    balance: Option<BalanceGoal>,
) -> anyhow::Result<Result<Preview, String>> {
    let mut wanted = match spec.wanted() {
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
    let from = roster.unparked().map(|(_, volume)| volume.ordinal + 1).max().unwrap_or(0);
    ensure!(from > 0, "the store has no pods yet");
    ensure!(balance.is_none() || from == wanted.pods, "the store is being rescaled; a balance would start after that");
    let layout = wanted.layout.as_ref();
    wanted.pods = layout.map_or(wanted.pods, |layout| layout.nearest(wanted.pods));
    let gear = layout
        .filter(|layout| from <= layout.full())
        .map(|_| if wanted.pods < from { Gear::Park } else { Gear::Reintegrate(wanted.pods) });
    let Journal { current, samples, .. } = Journal::load(&catalog).await?;
    let even_out = current.unwrap_or_default().replaced_by(from, wanted.pods).even_out;
    let goal = Goal { pods: wanted.pods, even_out, balance, gear, ..Goal::default() };
    let rates = ProbedRates::load(&catalog).await?;
    let request = MigrationRequest { from, rates, samples, ..MigrationRequest::new(&wanted, goal, &roster) };
    let for_clients = reports.values().map(|report| report.client_rate).sum();
    Ok(preview(&catalog, &request, for_clients, &loads).await?.map_err(|why| why.to_string()))
}
