//! Keeps an `aws-chunked` body from taking more memory than the budget grants.
//!
//! `s3s` decodes such a body, and holds each chunk until it is whole. So an unsigned chunk is cut into small ones as it
//! arrives. A signed one cannot be, and is gathered here, once there is memory for all of it.

use bytes::{Buf, Bytes};
use s3s::{S3Error, S3Result, s3_error};

use crate::store::net::{Budget, Buffer, Grant, Use};

const MAX_CHUNK: usize = 16 << 20;
/// A size and a signature take less than a tenth of this.
const MAX_HEADER: usize = 1024;
const LINE_END: &[u8] = b"\r\n";

enum State {
    /// With the line so far.
    Header(Vec<u8>),
    Unsigned {
        left: usize,
    },
    Signed {
        header: Bytes,
        data: Buffer,
        size: usize,
    },
    /// With the bytes of it that are yet to come.
    LineEnd(&'static [u8]),
    /// `s3s` limits these itself.
    Trailers,
}

pub struct Chunks {
    budget: Budget,
    state: State,
    /// For the last signed chunk. `s3s` asks for the next only once that one has been passed on.
    grant: Option<Grant>,
}

impl Chunks {
    pub fn new(budget: Budget) -> Self {
        Self { budget, state: State::Header(Vec::new()), grant: None }
    }

    /// Takes some bytes off `input`, which is not empty. Returns what `s3s` may now have.
    pub async fn pass(&mut self, input: &mut Bytes) -> S3Result<Vec<Bytes>> {
        let chunk = |header, data| vec![header, data, Bytes::from_static(LINE_END)];
        match &mut self.state {
            State::Header(line) => {
                let end = input.iter().take(MAX_HEADER).position(|byte| *byte == b'\n');
                line.extend_from_slice(&input.split_to(end.map_or(input.len().min(MAX_HEADER), |end| end + 1)));
                if line.len() >= MAX_HEADER {
                    return Err(malformed());
                }
                if end.is_some() {
                    let header = std::mem::take(line).into();
                    return self.begin(header).await;
                }
            }
            State::Unsigned { left } => {
                let data = input.split_to(input.len().min(*left));
                *left -= data.len();
                if *left == 0 {
                    self.state = State::LineEnd(LINE_END);
                }
                return Ok(chunk(format!("{:x}\r\n", data.len()).into(), data));
            }
            State::Signed { header, data, size } => {
                // A copy, since a few bytes of the input could keep a whole buffer of the connection's.
                data.push(&input.split_to(input.len().min(*size - data.len())));
                if data.len() == *size {
                    let whole = chunk(header.clone(), std::mem::replace(data, Buffer::with_capacity(0)).freeze());
                    self.state = State::LineEnd(LINE_END);
                    return Ok(whole);
                }
            }
            State::LineEnd(rest) => {
                if rest.get_u8() != input.get_u8() {
                    return Err(malformed());
                }
                if rest.is_empty() {
                    self.state = State::Header(Vec::new());
                }
            }
            State::Trailers => return Ok(vec![std::mem::take(input)]),
        }
        Ok(Vec::new())
    }

    /// Fails if the body ends within a chunk.
    pub fn finish(&self) -> S3Result<()> {
        if matches!(self.state, State::Header(_) | State::Trailers) { Ok(()) } else { Err(malformed()) }
    }

    async fn begin(&mut self, header: Bytes) -> S3Result<Vec<Bytes>> {
        let (digits, rest) = header.split_at(header.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
        let is_signed = rest.starts_with(b";");
        let size = str::from_utf8(digits).ok().and_then(|digits| usize::from_str_radix(digits, 16).ok());
        // `s3s` reads no more than eight digits, and must come to the same size.
        let size = size.filter(|_| digits.len() <= 8 && (is_signed || rest == LINE_END)).ok_or_else(malformed)?;
        if size > MAX_CHUNK {
            return Err(s3_error!(EntityTooLarge, "a chunk is larger than 16 MiB; send smaller ones"));
        }
        // An upload queues for each chunk, or a few slow ones would keep the memory from all others until they end.
        let has_begun = self.grant.take().is_some();
        if size == 0 {
            self.state = State::Trailers;
            return Ok(vec![header]);
        }
        if !is_signed {
            self.state = State::Unsigned { left: size };
            return Ok(Vec::new());
        }
        let bytes = size.next_power_of_two();
        self.grant = Some(if has_begun {
            self.budget.wait_for(Use::Chunks, bytes).await?
        } else {
            self.budget.take(Use::Chunks, bytes).await?
        });
        self.state = State::Signed { header, data: Buffer::with_capacity(size), size };
        Ok(Vec::new())
    }
}

pub fn malformed() -> S3Error {
    s3_error!(IncompleteBody, "the body is cut short or its chunks are malformed")
}

#[cfg(test)]
mod tests {
    use s3s::S3ErrorCode;

    use super::*;

    async fn pass_all(chunks: &mut Chunks, pieces: &[&'static str]) -> S3Result<String> {
        let mut passed = Vec::new();
        for piece in pieces {
            let mut input = Bytes::from_static(piece.as_bytes());
            while !input.is_empty() {
                passed.extend(chunks.pass(&mut input).await?.concat());
            }
        }
        Ok(String::from_utf8(passed).unwrap())
    }

    #[tokio::test]
    async fn an_unsigned_chunk_is_passed_on_as_it_arrives_and_a_signed_one_only_whole() {
        let mut chunks = Chunks::new(Budget::default());
        assert_eq!(pass_all(&mut chunks, &["5\r", "\nab", "cde\r"]).await.unwrap(), "2\r\nab\r\n3\r\ncde\r\n");
        assert_eq!(pass_all(&mut chunks, &["\n3;s\r\nf", "g"]).await.unwrap(), "");
        assert!(chunks.finish().is_err());
        assert_eq!(pass_all(&mut chunks, &["h\r\n0\r\nt:1\r\n"]).await.unwrap(), "3;s\r\nfgh\r\n0\r\nt:1\r\n");
        assert!(chunks.finish().is_ok());
    }

    #[tokio::test]
    async fn bad_framing_is_refused() {
        for body in ["\r\n", "x\r\n", "1\n", "1 \r\n", "1\r\nab", "000000001\r\n", "1".repeat(2000).leak()] {
            let error = pass_all(&mut Chunks::new(Budget::default()), &[body]).await.unwrap_err();
            assert_eq!(*error.code(), S3ErrorCode::IncompleteBody, "{body}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn signed_chunks_past_the_budget_are_told_to_slow_down() {
        let budget = Budget::default();
        let mut uploads = [(); 8].map(|()| Chunks::new(budget.clone()));
        let (last, others) = uploads.split_last_mut().unwrap();
        for upload in others {
            pass_all(upload, &["800000;s\r\n"]).await.unwrap();
        }
        assert_eq!(*pass_all(last, &["800000;s\r\n"]).await.unwrap_err().code(), S3ErrorCode::SlowDown);
        pass_all(&mut Chunks::new(budget), &["400;s\r\n"]).await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn uploads_take_turns_chunk_by_chunk() {
        let budget = Budget::of_size(0);
        let [mut long, mut other] = [(); 2].map(|()| Chunks::new(budget.clone()));
        let chunk = ["4000;s\r\n", "x".repeat(0x4000).leak(), "\r\n"];
        pass_all(&mut long, &chunk).await.unwrap();
        let whole = [&chunk[..], &["0;s\r\n"]].concat();
        let (other, long) = futures::join!(pass_all(&mut other, &whole), pass_all(&mut long, &chunk));
        assert!(other.is_ok() && long.is_ok());
    }
}
