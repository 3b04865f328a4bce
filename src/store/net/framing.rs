//! Messages on a connection, one call at a time. A message is two big-endian lengths, a JSON header and a payload.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;

use super::buffer::Buffer;

const MAX_HEADER: usize = 4 << 20;
pub const MAX_PAYLOAD: usize = 8 << 20;

pub async fn send(stream: &mut (impl AsyncWrite + Unpin), header: &impl Serialize, payload: &[u8]) -> io::Result<()> {
    let mut head = vec![0; 8];
    serde_json::to_writer(&mut head, header)?;
    let lengths = ((head.len() - 8) as u64) << 32 | payload.len() as u64;
    head[..8].copy_from_slice(&lengths.to_be_bytes());
    stream.write_all_buf(&mut bytes::Buf::chain(head.as_slice(), payload)).await?;
    stream.flush().await
}

/// The header, and the length of the payload that [`receive_payload`] must read next.
pub async fn receive<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<(T, usize)> {
    let lengths = stream.read_u64().await?;
    let header = (lengths >> 32) as usize;
    let payload = lengths as u32 as usize;
    if header > MAX_HEADER || payload > MAX_PAYLOAD {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "the message is too large"));
    }
    Ok((serde_json::from_slice(&receive_payload(stream, header).await?)?, payload))
}

pub async fn receive_payload(stream: &mut (impl AsyncRead + Unpin), len: usize) -> io::Result<Bytes> {
    let mut buffer = Buffer::with_capacity(len);
    stream.read_exact(buffer.append(len)).await?;
    Ok(buffer.freeze())
}

/// One call on an open connection.
pub async fn exchange<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    header: &impl Serialize,
    payload: &[u8],
) -> io::Result<(T, Bytes)> {
    timed_exchange(stream, header, payload).await.map(|(reply, payload, _)| (reply, payload))
}

/// The same, and the time until the reply's header arrived.
pub async fn timed_exchange<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    header: &impl Serialize,
    payload: &[u8],
) -> io::Result<(T, Bytes, Duration)> {
    let start = Instant::now();
    send(stream, header, payload).await?;
    let (reply, len) = receive(stream).await?;
    let first_byte = start.elapsed();
    Ok((reply, receive_payload(stream, len).await?, first_byte))
}
