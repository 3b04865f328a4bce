//! Background tasks that the process cannot do without.

use std::panic::AssertUnwindSafe;

use futures::FutureExt;
use tokio::task::JoinHandle;
use tracing::Instrument;

use super::system::is_simulated;

/// Spawns a task whose panic ends the process, so that the kubelet starts it again. A process that went on would
/// look healthy and leave that work undone.
pub fn spawn_essential(name: &'static str, task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
    let supervised = async move {
        // A simulation notices panics by itself.
        if AssertUnwindSafe(task).catch_unwind().await.is_err() && !is_simulated() {
            tracing::error!(task = name, "a task has crashed, so the process exits");
            std::process::exit(1);
        }
    };
    tokio::spawn(supervised.in_current_span())
}
