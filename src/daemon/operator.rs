//! The operator's process.

use anyhow::Context;

use super::health;
use super::listen::listen;
use crate::api::HEALTH_PORT;
use crate::host::on_signal;
use crate::operator::{Images, OperatorOptions};
use crate::reconcile::MetricsRegistry;

/// Run the operator
#[derive(clap::Args)]
pub struct OperatorArgs {
    #[arg(long, env = "POD_NAME")]
    pod: String,
    #[arg(long, env = "POD_NAMESPACE")]
    pod_namespace: String,
    /// Leave the stores of other namespaces alone
    #[arg(long)]
    single_namespace: bool,
    #[arg(long, env = "ELASTICSTORE_IMAGE")]
    image: String,
    #[arg(long, env = "ELASTICSTORE_ETCD_IMAGE")]
    etcd_image: String,
}

pub async fn run_operator(args: OperatorArgs) -> anyhow::Result<()> {
    let stop = on_signal()?;
    let client = kube::Client::try_default().await.context("cannot find the cluster")?;
    let registry = MetricsRegistry::default();
    let shown = registry.clone();
    tokio::spawn(health::serve(listen(HEALTH_PORT).await?, || None, move || shown.gather()));
    let OperatorArgs { pod, pod_namespace: namespace, single_namespace, image: agent, etcd_image: etcd } = args;
    crate::operator::run(
        client,
        OperatorOptions { images: Images { agent, etcd }, pod, namespace, single_namespace },
        registry,
        stop,
    )
    .await
}
