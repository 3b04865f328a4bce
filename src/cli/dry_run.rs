//! `scale --dry-run`: plans a live store's rescale here, from its catalog and its measured rates.

use std::fmt::Write;

use anyhow::{anyhow, ensure};
use serde_json::json;

use super::output::{Output, table};
use super::status::estimates;
use super::target::Target;
use crate::catalog::Catalog;
use crate::model::Size;
use crate::operator::{Spec, planned};
use crate::rescale::{Balance, Gear, Goal, Journal, Measured, Order, Preview, preview};

pub async fn run(target: &Target, spec: &Spec, output: Output) -> anyhow::Result<()> {
    let replicas = spec.replicas;
    match plan(target, spec, None).await? {
        Ok(preview) => output.print(&preview, text),
        Err(why) => {
            if output == Output::Json {
                output.print(&json!({"to": replicas, "refused": why}), |_| Ok(String::new()))?;
            }
            Err(anyhow!("it would be refused: {why}"))
        }
    }
}

pub async fn plan(target: &Target, spec: &Spec, balance: Option<Balance>) -> anyhow::Result<Result<Preview, String>> {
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
    let rates = Measured::load(&catalog).await?;
    let order = Order { from, rates, samples, ..wanted.order(goal, &roster) };
    let for_clients = reports.values().map(|report| report.client_rate).sum();
    Ok(preview(&catalog, &order, for_clients, &loads).await?.map_err(|why| why.to_string()))
}

fn text(preview: &Preview) -> anyhow::Result<String> {
    let Preview { report, releases, .. } = preview;
    let mut out = format!("{}\n{}", planned(report), estimates(report));
    for (step, ordinals) in (1..).zip(releases) {
        let ordinals: Vec<_> = ordinals.iter().map(u32::to_string).collect();
        let verb = if preview.pods.iter().any(|pod| pod.parked) { "parks" } else { "releases" };
        writeln!(out, "Step {step} {verb} pod {}", ordinals.join(", "))?;
    }
    if report.to > report.from {
        out += "The time that new pods take to start comes on top.\n";
    }
    Ok(format!("{out}\n{}", shares(preview)))
}

pub fn shares(Preview { report, pods, .. }: &Preview) -> String {
    let rows = pods.iter().map(|pod| {
        let [holds, sends, receives, after] = [pod.used_bytes, pod.send_bytes, pod.receive_bytes, pod.used_bytes_after]
            .map(|bytes| Size(bytes).to_string());
        let fill = format!("{:.0}%", 100.0 * pod.used_bytes_after as f64 / pod.capacity_bytes.max(1) as f64);
        [
            pod.ordinal.to_string(),
            holds,
            sends,
            receives,
            after,
            if pod.ordinal < report.to {
                fill
            } else if pod.parked {
                "parked".into()
            } else {
                "gone".into()
            },
        ]
    });
    let rows = table(["POD", "HOLDS", "SENDS", "RECEIVES", "AFTER", "FILL"], 1, rows);
    format!("{rows}\n\nNothing was changed.")
}
