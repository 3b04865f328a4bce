//! `bench`: how fast a platform rescales.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};

use super::global::Global;
use crate::bench::{BenchPolicy, BenchReport, Place, Workload, WorkloadOptions, html, text, try_out};
use crate::client::spec_file;
use crate::host::on_signal;
use crate::model::Size;

/// Measure how fast a cluster or this machine rescales, on a store that is thrown away
#[derive(clap::Args)]
#[command(
    after_help = "The store gets a name of its own, so SPEC may be that of a store in use. Q is a Kubernetes quantity of bytes.

Examples:
  elasticstore bench -f examples/nvme.yaml --sizes 6,4,8 --data-per-pod 10Gi -o json
  elasticstore bench -f examples/dev.yaml --local --policies random,balanced,load-aware --html bench.html"
)]
pub struct Args {
    /// A YAML or JSON file with an ElasticStore
    #[arg(short, long, value_name = "SPEC")]
    file: PathBuf,
    /// Run on this machine instead of a cluster, in a new folder inside DIR [default: $TMPDIR]
    #[arg(long, value_name = "DIR")]
    local: Option<Option<PathBuf>>,
    /// The pods to start with, then each size to go to [default: spec.replicas, a third fewer, and back]
    #[arg(long, value_name = "N,M", value_delimiter = ',')]
    sizes: Vec<u32>,
    /// Bytes on each pod at the start, copies included [default: 1Gi, or less to leave the pods half empty]
    #[arg(long, value_name = "Q")]
    data_per_pod: Option<Size>,
    /// The size of each block, from 4Ki to 4Mi
    #[arg(long, value_name = "Q", default_value = "4Mi")]
    block_size: Size,
    /// The Zipf exponent of the reads before each rescale, from 0 (even) to 4
    #[arg(long, value_name = "S", default_value_t = 1.0, allow_negative_numbers = true)]
    skew: f64,
    /// Do it all once for each of these, on a fresh store [default: the spec's]
    #[arg(long, value_enum, value_name = "POLICY", value_delimiter = ',')]
    policies: Vec<BenchPolicy>,
    /// Also write the report as a page with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

/// Finds out now what would otherwise spoil a long run at its end.
fn check_writable(page: &Path) -> anyhow::Result<()> {
    ensure!(!page.is_dir(), "--html: {} is a folder; name a file", page.display());
    let folder = page.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let tried = tempfile::tempfile_in(folder).map_err(|error| error.kind());
    tried.map(drop).map_err(|why| anyhow!("--html: cannot write in {} ({why}); name another file", folder.display()))
}

pub async fn run(args: Args, global: &Global) -> anyhow::Result<()> {
    let file = &args.file;
    let output = global.output;
    let given = spec_file::only(spec_file::read_all(file)?).with_context(|| file.display().to_string())?;
    let Args { data_per_pod, block_size, skew, .. } = args;
    let options = WorkloadOptions { sizes: args.sizes, data_per_pod, block_size, skew };
    let workload = Workload::new(&options, &given.spec)?;
    let policies = BenchPolicy::chosen(&args.policies, &given.spec)?;
    args.html.as_deref().map(check_writable).transpose()?;
    let place = match args.local {
        Some(parent) => Place::machine(parent.unwrap_or_else(std::env::temp_dir), &workload)?,
        None => Place::cluster(&given, &global.kube_options()).await?,
    };
    if given.spec.catalog.external.is_some() {
        output.note("spec.catalog.external is left out, so that nothing stays behind in your etcd");
    }
    if given.spec.catalog.postgres.is_some() {
        output.note("spec.catalog.postgres is left out, so that nothing stays behind in your database");
    }

    let stop = on_signal()?;
    let mut trials = Vec::new();
    let mut ended = Ok(());
    for policy in policies {
        let spec = policy.throwaway(&given.spec, workload.sizes[0])?;
        ended =
            try_out(&place, spec, &workload, &stop, &|line| output.note(line), |trial| trials.push((policy, trial)))
                .await;
        if ended.is_err() {
            break;
        }
    }
    // What was measured to its end is worth having, whatever came after.
    if !trials.is_empty() {
        let report = BenchReport::new(&given, matches!(place, Place::Machine(_)), &workload, trials)?;
        output.print(&report, |report| Ok(text::render(report)))?;
        if let Some(page) = args.html {
            let written = std::fs::write(&page, html::render(&report, &given));
            return ended.and(written.with_context(|| format!("cannot write {}", page.display())));
        }
    }
    ended
}
