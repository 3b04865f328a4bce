//! The signals that ask the process to stop.

use std::io::IsTerminal;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Fires on SIGINT or SIGTERM, and when its terminal is closed.
pub fn on_signal() -> std::io::Result<CancellationToken> {
    // A handler would undo `nohup`, which leaves no output on the terminal.
    on_signal_or(std::io::stderr().is_terminal().then(|| signal(SignalKind::hangup())).transpose()?)
}

pub fn on_signal_or(mut hangup: Option<Signal>) -> std::io::Result<CancellationToken> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let token = CancellationToken::new();
    let guard = token.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            Some(()) = async { hangup.as_mut()?.recv().await } => {}
        }
        drop(guard);
    });
    Ok(token)
}
