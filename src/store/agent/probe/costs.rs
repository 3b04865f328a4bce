//! What a byte and a block cost a pod, beside the time on its link.
//!
//! The pod copies made-up blocks to itself as a move would: read, TLS over loopback, checksum, write. Each end has a
//! thread of its own, whose clock counts only its work, so clients and processor limits do not distort the result.

use std::fs::File;
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{try_join, try_join_all};
use serde_json::Value;
use tokio::time::timeout;

use crate::host::{BlockId, Id, processor, thread_time};
use crate::model::Costs;
use crate::store::fault::Fault;
use crate::store::net::{Outbound, Tls, framing};
use crate::store::rpc::requests::ReadPiece;
use crate::store::rpc::{Call, Method, Read, Request, SourceState};
use crate::store::transfer::MAX_PIECE;
use crate::store::volume::{FIRST_OFFSET, MAGIC, Unstamped, Verifier, Volume, blocking, frame, read_at};

const BLOCK: BlockId = Id(0);
const PAYLOAD: usize = 4 << 20;
/// The block is copied so many times.
const COPIES: u64 = 6;
/// The block and one copy of it exist at a time.
const FILES: u64 = 2;
/// Then so many calls carry nothing.
const EMPTY_CALLS: usize = 200;
/// A block takes a call to prepare it, one for its first piece, and its share of the leader's calls.
const CALLS_A_BLOCK: f64 = 3.0;
/// So many threads each make so many tiny files, since a device gets through syncs faster in company.
const TINY_FILES: (u32, u32) = (16, 3);
const PATIENCE: Duration = Duration::from_secs(10);

/// One end's processor seconds.
#[derive(Default)]
struct Spent {
    per_byte: f64,
    per_call: f64,
}

pub async fn costs(volume: Arc<Volume>, tls: Tls) -> Result<Costs, Fault> {
    let room = volume.capacity.saturating_sub(volume.used()) / 4;
    let payload = PAYLOAD.min((room / FILES) as usize).max(1);
    let len = FIRST_OFFSET + frame::framed_len(payload) as u32;
    let _space = volume.reserve(FILES * u64::from(len))?;

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;
    let sending = on_own_thread(&volume, &tls, async move |volume, tls| send(&volume, &tls, listener, payload).await);
    let receiving = on_own_thread(&volume, &tls, async move |volume, tls| {
        receive(&volume, &mut tls.connect(address).await?, len).await
    });
    let (sent, received) = try_join(sending, receiving).await?;

    let start = Instant::now();
    let threads = (0..TINY_FILES.0).map(|_| volume.clone()).map(|volume| blocking(move || tiny_files(&volume)));
    let file_time: Duration = try_join_all(threads).await?.into_iter().sum();
    let files = f64::from(TINY_FILES.0 * TINY_FILES.1);
    Ok(Costs {
        machine: processor::machine(),
        machine_cores: processor::machine_cores(),
        cores: processor::allowed_cores(),
        byte_sent: sent.per_byte,
        byte_received: received.per_byte,
        block_sent: CALLS_A_BLOCK * sent.per_call,
        block_received: CALLS_A_BLOCK * received.per_call + file_time.as_secs_f64() / files,
        // A memory volume's syncs take no time but the processor's.
        block_synced: if volume.never_waits() { 0.0 } else { start.elapsed().as_secs_f64() / files },
        ..Costs::default()
    })
}

fn on_own_thread(
    volume: &Arc<Volume>,
    tls: &Tls,
    work: impl AsyncFnOnce(Arc<Volume>, Tls) -> Result<Spent, Fault> + Send + 'static,
) -> impl Future<Output = Result<Spent, Fault>> {
    let volume = volume.clone();
    let tls = tls.clone();
    blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async { timeout(PATIENCE, work(volume, tls)).await.map_err(io::Error::from)? })
    })
}

async fn send(volume: &Volume, tls: &Tls, listener: TcpListener, payload: usize) -> Result<Spent, Fault> {
    let mut source = volume.partial()?;
    let mut frames = Unstamped::with_capacity(payload);
    frames.extend(&vec![1; payload]);
    let mut frames = frames.into_frames();
    frame::stamp(&mut frames, BLOCK, FIRST_OFFSET);
    source.write_all(MAGIC)?;
    source.write_all(&frames)?;

    listener.set_nonblocking(true)?;
    let mut stream = tls.accept(tokio::net::TcpListener::from_std(listener)?.accept().await?.0).await?;
    let mut tally = Tally::default();
    while tally.per_call.len() < EMPTY_CALLS {
        let start = thread_time();
        let (call, _): (Value, _) = framing::receive(&mut stream).await?;
        let Ok(Call { request: Request::Read(Read { offset, len, .. }), .. }) = serde_json::from_value(call) else {
            return Err(Fault::Failed("the probe got a call that is not its own".into()));
        };
        let bytes = read_at(&File::open(source.path())?, offset.into(), len.min(MAX_PIECE) as usize)?;
        let header = ReadPiece::reply(Some(SourceState::default())).map(|(header, _)| header);
        framing::send(&mut stream, &header, &bytes).await?;
        tally.count(len, thread_time() - start);
    }
    Ok(tally.spent())
}

async fn receive(volume: &Volume, stream: &mut Outbound, len: u32) -> Result<Spent, Fault> {
    let mut fetch = async |offset, len| {
        let request = Request::Read(Read::piece(BLOCK, offset, len));
        framing::exchange::<Value>(stream, &Call { volume: Some(volume.id), request }, &[])
            .await
            .map(|(_, bytes)| bytes)
    };
    let mut tally = Tally::default();
    for _ in 0..COPIES {
        // Each copy takes the pages that the one before has freed, since their first use can cost several times more.
        let mut copy = volume.partial()?;
        let mut verifier = Verifier::at(BLOCK, 0);
        for offset in (0..len).step_by(MAX_PIECE as usize) {
            let start = thread_time();
            let piece = fetch(offset, MAX_PIECE.min(len - offset)).await?;
            verifier.update(&piece)?;
            copy.write_all(&piece)?;
            tally.count(piece.len() as u32, thread_time() - start);
        }
    }
    for _ in 0..EMPTY_CALLS {
        let start = thread_time();
        fetch(0, 0).await?;
        tally.count(0, thread_time() - start);
    }
    Ok(tally.spent())
}

/// The processor seconds of each call: for each byte if it carried any, and else for the call.
#[derive(Default)]
struct Tally {
    per_byte: Vec<f64>,
    per_call: Vec<f64>,
}

impl Tally {
    fn count(&mut self, bytes: u32, took: Duration) {
        if bytes == 0 {
            self.per_call.push(took.as_secs_f64());
        } else {
            self.per_byte.push(took.as_secs_f64() / f64::from(bytes));
        }
    }

    fn spent(self) -> Spent {
        Spent { per_byte: lower_quartile(self.per_byte), per_call: lower_quartile(self.per_call) }
    }
}

/// Cold caches, new buffers and a virtual machine's host only ever add time, and a short probe meets them far more
/// often than a migration does.
fn lower_quartile(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 4).copied().unwrap_or(0.0)
}

/// Returns the processor time that they took.
fn tiny_files(volume: &Volume) -> Result<Duration, Fault> {
    let start = thread_time();
    for _ in 0..TINY_FILES.1 {
        let mut file = volume.partial()?;
        file.write_all(MAGIC)?;
        volume.sync(file.as_file())?;
        volume.sync_names()?;
    }
    Ok(thread_time() - start)
}
