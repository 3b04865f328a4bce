//! The flags that every command takes.

use std::path::PathBuf;

use super::output::Output;
use crate::client::KubeOptions;

/// As with kubectl, these may come before the command or after it.
#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// How to print the result
    #[arg(short, long, global = true, value_enum, default_value = "text")]
    pub output: Output,
    /// The store's namespace [default: the context's]
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The kubeconfig context [default: the current one]
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

impl Global {
    pub fn kube_options(&self) -> KubeOptions {
        KubeOptions {
            namespace: self.namespace.clone(),
            context: self.context.clone(),
            kubeconfig: self.kubeconfig.clone(),
        }
    }
}
