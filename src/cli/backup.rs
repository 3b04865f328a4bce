//! `backup`: saves the catalog of a running store to a file.

use std::io::{BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::global::Global;
use super::target;
use crate::model::counted;
use crate::store::catalog::BackupReader;
use crate::store::fault::Fault;
use crate::store::net::framing;
use crate::store::rpc::requests::GetBackup;
use crate::store::rpc::{Call, Method};

/// Save the catalog to a file; it names every object, but holds none of their bytes
#[derive(clap::Args)]
#[command(after_help = "Example:\n  elasticstore backup scratch -f scratch.catalog")]
pub struct Args {
    #[command(flatten)]
    target: target::Args,
    /// The file to write; one that exists is replaced only by a whole backup
    #[arg(short, long)]
    file: PathBuf,
}

pub async fn run(Args { target, file: path }: Args, global: &Global) -> anyhow::Result<()> {
    let unwritable = || format!("cannot write {}", path.display());
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(folder).with_context(unwritable)?;
    let mut stream = target.find(global).await?.any_agent().await?;
    framing::send(&mut stream, &Call { volume: None, request: GetBackup.request() }, &[]).await?;
    loop {
        let (answer, len): (Result<(), Fault>, _) = framing::receive(&mut stream).await?;
        answer?;
        if len == 0 {
            break;
        }
        file.write_all(&framing::receive_payload(&mut stream, len).await?).with_context(unwritable)?;
    }
    let records =
        BackupReader::new(BufReader::new(file.reopen()?)).and_then(BackupReader::check).context("the backup failed")?;
    file.as_file().sync_all().with_context(unwritable)?;
    file.persist(&path).map_err(|failure| failure.error).with_context(unwritable)?;
    let saved = serde_json::json!({"file": path.to_string_lossy(), "records": records});
    global.output.print(&saved, |_| Ok(format!("saved {} to {}", counted(records, "record"), path.display())))
}
