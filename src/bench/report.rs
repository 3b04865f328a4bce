//! What was measured, as `-o json` prints it and `estimate --rates` reads it.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::policy::BenchPolicy;
use super::spread::{self, Share};
use super::workload::Workload;
use crate::api::{self, ElasticStore};
use crate::client::text_file;
use crate::model::{Bottleneck, Medium, Overhead, Rate, Rates, Size};

const FORMAT: u32 = 1;
const MAX_SIZE: Size = Size(32 << 20);

/// What an estimate needs to know.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MeasuredPlatform {
    pub medium: Medium,
    pub copies: u32,
    /// The median pod's. There is none for a link that keeps up with the limit.
    pub rates: Rates,
    pub bandwidth_limit: Option<Rate>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct BenchReport {
    pub format: u32,
    pub local: bool,
    #[serde(flatten)]
    pub platform: MeasuredPlatform,
    pub blocks: u32,
    pub block_bytes: u32,
    pub skew: f64,
    /// Each has the same rescales, in the same order.
    pub runs: Vec<Run>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Run {
    pub policy: BenchPolicy,
    pub rescales: Vec<Outcome>,
    /// What fsck found at the end.
    pub good_copies: u64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub from: u32,
    pub to: u32,
    pub bytes_moved: u64,
    pub bound_seconds: f64,
    pub estimate_seconds: f64,
    pub actual_seconds: f64,
    pub bottleneck: Bottleneck,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overhead: Option<Overhead>,
    pub fill_spread: f64,
    /// The busiest pod's load over the mean.
    pub peak_load_before: f64,
    pub peak_load: f64,
    pub pods: Vec<Share>,
}

impl Outcome {
    pub fn new(report: &api::RescaleReport, before: &[Share], pods: Vec<Share>) -> Self {
        let api::RescaleReport { from, to, bytes_moved, bound_seconds, estimate_seconds, bottleneck, .. } = *report;
        Self {
            from,
            to,
            bytes_moved,
            bound_seconds,
            estimate_seconds,
            actual_seconds: report.actual_seconds.unwrap_or(0.0),
            bottleneck,
            overhead: report.overhead,
            fill_spread: spread::fill_spread(&pods),
            peak_load_before: spread::peak_load(before),
            peak_load: spread::peak_load(&pods),
            pods,
        }
    }
}

impl BenchReport {
    pub fn new(
        given: &ElasticStore,
        local: bool,
        workload: &Workload,
        trials: Vec<(BenchPolicy, Trial)>,
    ) -> anyhow::Result<Self> {
        let wanted = given.spec.wanted()?;
        let rates = Rates::typical(&trials.iter().map(|(_, trial)| trial.rates).collect::<Vec<_>>());
        let run = |(policy, Trial { rescales, good_copies, .. })| Run { policy, rescales, good_copies };
        Ok(Self {
            format: FORMAT,
            local,
            platform: MeasuredPlatform {
                medium: wanted.medium,
                copies: wanted.copies,
                rates,
                bandwidth_limit: wanted.options.throttle,
            },
            blocks: workload.blocks,
            block_bytes: workload.block_len,
            skew: workload.skew,
            runs: trials.into_iter().map(run).collect(),
        })
    }

    /// For each rescale, how it went under each policy.
    pub fn by_rescale(&self) -> Vec<Vec<(BenchPolicy, &Outcome)>> {
        let at = |index| self.runs.iter().filter_map(|run| Some((run.policy, run.rescales.get(index)?))).collect();
        (0..self.runs.first().map_or(0, |run| run.rescales.len())).map(at).collect()
    }
}

impl MeasuredPlatform {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let parsed = text_file::read(path, MAX_SIZE).and_then(|text| Self::parse(&text));
        parsed.with_context(|| format!("--rates {}", path.display()))
    }

    fn parse(text: &str) -> anyhow::Result<Self> {
        const REMEDY: &str = "give what `elasticstore bench -o json` prints to standard output";
        let json: Value = serde_json::from_str(text).map_err(|error| anyhow!("it is not JSON ({error}); {REMEDY}"))?;
        let format = json["format"].as_u64().with_context(|| format!("it has no number as `format`; {REMEDY}"))?;
        ensure!(format == u64::from(FORMAT), "it has format {format}, and this release reads only {FORMAT}; {REMEDY}");
        // A rate that is left out is unlimited, so a misspelt one must not pass.
        let mut names = json["rates"].as_object().into_iter().flat_map(|rates| rates.keys());
        if let Some(name) = names.find(|name| !["network", "read", "write"].contains(&name.as_str())) {
            anyhow::bail!("rates.{name}: no such field; it may be network, read or write");
        }
        let platform: Self = serde_path_to_error::deserialize(json).map_err(|error| anyhow!("{error}; {REMEDY}"))?;
        ensure!((1..=64).contains(&platform.copies), "copies: must be from 1 to 64, not {}", platform.copies);
        Ok(platform)
    }
}

#[cfg(test)]
impl BenchReport {
    /// A shrink under two policies.
    pub fn sample() -> Self {
        let run = |(policy, actual, used): (_, _, [u64; 2])| {
            let pod = |ordinal: u32| Share { ordinal, used_bytes: used[ordinal as usize], load: 0.5 };
            let report = api::RescaleReport {
                from: 3,
                to: 2,
                bytes_moved: 1 << 30,
                bound_seconds: 4.0,
                estimate_seconds: 4.5,
                actual_seconds: Some(actual),
                bottleneck: Bottleneck::ReceiverDevice,
                ..Default::default()
            };
            Run { policy, rescales: vec![Outcome::new(&report, &[], vec![pod(0), pod(1)])], good_copies: 20 }
        };
        let rates = Rates { network: None, read: Rate::new(2e9), write: Rate::new(1e9) };
        Self {
            format: FORMAT,
            local: false,
            platform: MeasuredPlatform { medium: Medium::Disk, copies: 2, rates, bandwidth_limit: Rate::new(5e8) },
            blocks: 10,
            block_bytes: 1 << 20,
            skew: 1.0,
            runs: [(BenchPolicy::Random, 8.0, [75, 125]), (BenchPolicy::Balanced, 5.0, [100, 100])].map(run).into(),
        }
    }
}

pub struct Trial {
    pub rates: Rates,
    pub rescales: Vec<Outcome>,
    pub good_copies: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_printed_reads_back() {
        let report = BenchReport::sample();
        assert_eq!(MeasuredPlatform::parse(&serde_json::to_string(&report).unwrap()).unwrap(), report.platform);
    }

    #[test]
    fn a_wrong_file_is_refused_with_the_field() {
        let good = serde_json::to_string(&BenchReport::sample()).unwrap();
        for (from, to, said) in [
            ("{", "Starting {", "not JSON"),
            ("\"format\":1", "\"format\":2", "format 2"),
            ("\"format\":1,", "", "`format`"),
            ("\"read\":2", "\"read\":-2", "rates.read: a rate must be above zero"),
            ("\"write\"", "\"writes\"", "rates.writes: no such field"),
            ("\"rates\"", "\"speeds\"", "missing field `rates`"),
            ("\"copies\":2", "\"copies\":4000000000", "copies: must be"),
        ] {
            let error = MeasuredPlatform::parse(&good.replacen(from, to, 1)).unwrap_err().to_string();
            assert!(error.contains(said), "{error}");
        }
    }
}
