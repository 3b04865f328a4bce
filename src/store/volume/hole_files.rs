//! Punches holes in block files, and keeps a list of each copy's holes beside it.
//!
//! The catalog decides what may be a hole. The lists are for a restore, whose backup does not know the later ones. The
//! file system cannot tell it: some keep any run of zeros as a hole, and none knows where frames end.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::partial;
use crate::host::{self, BlockId, Synced, remove_if_there};
use crate::store::catalog::{FILE_PAGE, Holes, footprint};

/// A file with many holes takes up to so much more, for the file system's own index of its parts.
const FILE_SYSTEM_INDEX: u64 = 4 * FILE_PAGE as u64;

/// The lists of one volume. Their folder is made with the first.
pub struct HoleLists {
    root: PathBuf,
    folder: PathBuf,
}

impl HoleLists {
    pub fn of(root: &Path) -> Self {
        Self { root: root.into(), folder: root.join("holes") }
    }

    fn path(&self, block: BlockId) -> PathBuf {
        self.folder.join(block.to_string())
    }

    /// The blocks that have a list.
    pub fn blocks(&self) -> io::Result<Vec<BlockId>> {
        let entries = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut blocks = Vec::new();
        for entry in entries {
            blocks.extend(entry?.file_name().to_str().and_then(|name| name.parse::<BlockId>().ok()));
        }
        Ok(blocks)
    }

    pub fn all(&self) -> io::Result<BTreeMap<BlockId, Holes>> {
        self.blocks()?.into_iter().map(|block| Ok((block, self.read(block)?))).collect()
    }

    /// A damaged list counts as none. Checksums still keep the bytes of its holes from being served.
    pub fn read(&self, block: BlockId) -> io::Result<Holes> {
        let json = match fs::read(self.path(block)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Holes::default()),
            json => json?,
        };
        let checked = json.split_last_chunk().filter(|(list, sum)| checksum(list) == **sum);
        Ok(checked.and_then(|(list, _)| serde_json::from_slice(list).ok()).unwrap_or_else(|| {
            tracing::warn!(%block, "the list of a copy's holes is damaged");
            Holes::default()
        }))
    }

    /// Durably.
    pub fn write(&self, block: BlockId, holes: &Holes) -> io::Result<()> {
        if !self.folder.exists() {
            fs::create_dir(&self.folder)?;
            host::sync(&File::open(&self.root)?, &self.root, Synced::Names)?;
        }
        let mut draft = partial::create(&self.root)?;
        let list = serde_json::to_vec(holes)?;
        draft.write_all(&[&list[..], &checksum(&list)].concat())?;
        host::sync(draft.as_file(), &self.root, Synced::Bytes)?;
        draft.persist(self.path(block))?;
        host::sync(&File::open(&self.folder)?, &self.folder, Synced::Names)
    }

    /// Adds holes to the list of a copy of this length, and returns all that it then has.
    pub fn extend(&self, block: BlockId, holes: &Holes, len: u32) -> io::Result<Holes> {
        let mut all = self.read(block)?.within(len);
        all.merge(holes, len);
        // Even if nothing is new, since an earlier try may have failed before its list was durable.
        self.write(block, &all)?;
        Ok(all)
    }

    /// The room that the holes of this copy have freed. It is less than its list says if a crash came before the punching.
    pub fn room_freed(&self, block: BlockId, copy: &Path) -> io::Result<u32> {
        let file = fs::metadata(copy)?;
        let len = file.len().try_into().unwrap_or(u32::MAX);
        let listed = self.read(block)?.within(len).freed();
        let missing = footprint(len).saturating_sub(file.blocks() * 512).saturating_sub(FILE_PAGE.into());
        Ok(if missing + FILE_SYSTEM_INDEX >= listed.into() { listed } else { missing as u32 })
    }

    pub fn remove(&self, block: BlockId) -> io::Result<()> {
        remove_if_there(&self.path(block))
    }
}

/// A restore leaves out the objects that a list names, so a flipped bit must not pass.
fn checksum(list: &[u8]) -> [u8; 4] {
    (crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, list) as u32).to_le_bytes()
}

/// Tries it on a file in this folder. Only a refusal counts, since a full file system needs holes most.
pub fn can_punch(folder: &Path) -> bool {
    let outcome = tempfile::tempfile_in(folder).and_then(|file| punch_pages(&file, 0..FILE_PAGE));
    !outcome.is_err_and(|error| error.kind() == io::ErrorKind::Unsupported)
}

/// The file keeps its length, and the time of its last write, by which the sweep tells old copies from new ones.
pub fn punch(file: &File, holes: &Holes) -> io::Result<()> {
    let written = file.metadata()?.modified()?;
    let outcome = holes.pages().filter(|pages| has_data(file, pages)).try_for_each(|pages| punch_pages(file, pages));
    // Only the file's owner may set it.
    let _ = file.set_modified(written);
    outcome
}

/// Asking is far cheaper than punching a hole again.
#[cfg(target_os = "linux")]
fn has_data(file: &File, pages: &Range<u32>) -> bool {
    match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(pages.start.into())) {
        Ok(next) => next < pages.end.into(),
        Err(error) => error != rustix::io::Errno::NXIO,
    }
}

#[cfg(not(target_os = "linux"))]
fn has_data(_: &File, _: &Range<u32>) -> bool {
    true
}

#[cfg(target_os = "linux")]
fn punch_pages(file: &File, pages: Range<u32>) -> io::Result<()> {
    use rustix::fs::FallocateFlags;
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(rustix::fs::fallocate(file, flags, pages.start.into(), (pages.end - pages.start).into())?)
}

#[cfg(not(target_os = "linux"))]
fn punch_pages(_: &File, _: Range<u32>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
