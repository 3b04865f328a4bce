//! Adds millions of small objects to a stopped store whose catalog is in PostgreSQL, for `benches/s3 millions`.
//!
//! It writes the blocks' files to the volumes, and the records to a file or pipe, as the input of a binary `COPY`.
//! Frames and records are made by the code that makes them for a PUT.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use md5::{Digest, Md5};
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use crate::host::{BlockId, Id, VolumeId};
use crate::store::catalog::{Block, Description, Extent, PackedObject, records_of_block};
use crate::store::gateway::BlockSize;
use crate::store::kv::Revision;
use crate::store::volume::{Label, MAGIC, PAYLOAD, Unstamped, frame};

/// The signature, the flags and the length of an extension, none of which is used.
const COPY_HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
const COPY_TRAILER: i16 = -1;
const FOLDERS: u32 = 10_000;

#[derive(clap::Args)]
pub struct FillArgs {
    /// The folders of the store's volumes
    #[arg(required = true)]
    volumes: Vec<PathBuf>,
    #[arg(long, default_value_t = 3)]
    copies: usize,
    /// It must exist
    #[arg(long)]
    bucket: String,
    /// The number of the first object
    #[arg(long)]
    first: u32,
    /// One more than the number of the last object
    #[arg(long)]
    end: u32,
    /// Of each object, which is its key and then zeros
    #[arg(long, value_parser = clap::value_parser!(u32).range(32..=PAYLOAD as i64))]
    size: u32,
    /// Each object's headers, as the record of a PUT has them
    #[arg(long, value_name = "JSON")]
    attributes: String,
    /// Of all records; one that the catalog has reached
    #[arg(long)]
    revision: Revision,
    /// Where to write the records, as the columns `revision`, `key` and `value`
    #[arg(long)]
    records: PathBuf,
}

/// Consecutive numbers are far apart in the order of the keys. `benches/s3load` gives the same names.
fn key_of(number: u32) -> String {
    format!("train/{:04}/{:08x}.jpg", number % FOLDERS, number.wrapping_mul(2_654_435_761))
}

/// Takes objects from `numbers` until the block is full. Returns them, and the block's file.
fn pack(
    id: BlockId,
    numbers: &mut Range<u32>,
    size: u32,
    attributes: &BTreeMap<String, String>,
) -> (Vec<PackedObject>, Vec<u8>) {
    let mut objects = Vec::new();
    let mut file = MAGIC.to_vec();
    while !BlockSize::SMALL.is_reached(file.len(), objects.len())
        && let Some(number) = numbers.next()
    {
        let key = key_of(number);
        let mut body = key.clone().into_bytes();
        body.resize(size as usize, 0);
        let mut unstamped = Unstamped::with_capacity(body.len());
        unstamped.extend(&body);
        let mut frames = unstamped.into_frames();
        let extent = Extent::new(id, file.len() as u32, size);
        frame::stamp(&mut frames, id, extent.offset);
        file.extend_from_slice(&frames);
        let description = Description { etag: hex::encode(Md5::digest(&body)), attributes: attributes.clone() };
        objects.push(PackedObject { key, extent, description });
    }
    (objects, file)
}

fn write_row(out: &mut impl Write, fields: &[&[u8]]) -> io::Result<()> {
    out.write_all(&(fields.len() as i16).to_be_bytes())?;
    for field in fields {
        out.write_all(&(field.len() as i32).to_be_bytes())?;
        out.write_all(field)?;
    }
    Ok(())
}

fn volume_at(folder: PathBuf) -> anyhow::Result<(VolumeId, PathBuf)> {
    let label = Label::read(&folder)?.with_context(|| format!("{} is not a volume", folder.display()))?;
    Ok((label.id, folder))
}

pub fn run(args: FillArgs) -> anyhow::Result<Value> {
    let FillArgs { volumes, copies, bucket, first, end, size, attributes, revision, records } = args;
    let attributes = serde_json::from_str(&attributes).context("--attributes must be a JSON object of strings")?;
    let volumes = volumes.into_iter().map(volume_at).collect::<anyhow::Result<Vec<_>>>()?;
    ensure!((1..=volumes.len()).contains(&copies), "--copies must be from 1 to the number of volumes");
    let mut out = BufWriter::with_capacity(1 << 20, File::create(records)?);
    out.write_all(COPY_HEADER)?;
    let mut numbers = first..end;
    let mut blocks = 0;
    while !numbers.is_empty() {
        let id = Id::random();
        let (objects, file) = pack(id, &mut numbers, size, &attributes);
        let mut block =
            Block { len: file.len() as u32, live: objects.len() as u32 * size, sealed: true, ..Block::default() };
        for (volume, folder) in volumes.sample(&mut rand::rng(), copies) {
            fs::write(folder.join(format!("blocks/{id}")), &file)?;
            block.copies.push(*volume);
        }
        for (key, value) in records_of_block(&bucket, id, &block, &objects)? {
            write_row(&mut out, &[&revision.to_be_bytes(), key.as_bytes(), &value])?;
        }
        blocks += 1;
    }
    out.write_all(&COPY_TRAILER.to_be_bytes())?;
    out.flush()?;
    Ok(json!({"blocks": blocks}))
}
