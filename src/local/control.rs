//! How `scale`, `status` and `fsck` reach a running `dev`: the agent protocol's framing and TLS,
//! on a loopback port that is noted in the store's folder.

use std::io;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use tokio::net::TcpListener;

use super::messages::{ADDRESS_FILE, ControlReply, ControlRequest};
use super::store::LocalStore;
use crate::host::write_durably;
use crate::store::net::{accept_each, framing};

pub async fn listen(folder: &Path, store: Arc<LocalStore>) -> io::Result<impl Future<Output = ()> + use<>> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    write_durably(&folder.join(ADDRESS_FILE), listener.local_addr()?.to_string().as_bytes())?;
    Ok(accept_each(listener, 64, move |stream| {
        let store = store.clone();
        async move {
            let mut stream = store.tls.accept(stream).await?;
            loop {
                let (request, _) = framing::receive(&mut stream).await?;
                framing::send(&mut stream, &answer(&store, request).await.map_err(|error| format!("{error:#}")), &[])
                    .await?;
            }
        }
    }))
}

async fn answer(store: &LocalStore, request: ControlRequest) -> anyhow::Result<ControlReply> {
    request.replicas.map(|replicas| store.scale(replicas)).transpose()?;
    request.change.map(|change| store.change(change)).transpose()?;
    let roster = if request.find_agent { store.catalog.roster().await? } else { Default::default() };
    let live = roster.members().filter(|(id, _)| roster.live.contains(id));
    let agent = live.min_by_key(|(_, volume)| volume.ordinal).map(|(_, volume)| volume.address);
    Ok(ControlReply { state: store.state(), agent })
}
