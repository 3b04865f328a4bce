//! Makes or migrates a store's schema, and checks that the server can keep a catalog.

use anyhow::ensure;

use super::connections::{Connections, within_patience};
use super::errors::failed;
use crate::store::kv::error::Result;

const FORMAT: i32 = 2;
/// As `server_version_num` gives it.
const OLDEST_SERVER: i32 = 15_00_00;
const SCHEMA: &str = concat!(
    include_str!("sql/tables.sql"),
    include_str!("sql/reads.sql"),
    include_str!("sql/commits.sql"),
    include_str!("sql/leases.sql"),
    include_str!("sql/watches.sql"),
);

/// `None` if there is no schema yet.
async fn format(connections: &Connections) -> Result<Option<i32>> {
    let exists = connections.row("SELECT to_regclass('store_schema.head') IS NOT NULL", &[]).await?;
    if !exists.try_get::<_, bool>(0).map_err(failed)? {
        return Ok(None);
    }
    connections.row("SELECT format FROM store_schema.head", &[]).await?.try_get(0).map_err(failed)
}

/// `in_force` matters only to a new schema.
pub(super) async fn prepare(connections: &Connections, in_force: bool) -> anyhow::Result<()> {
    let version: i32 =
        connections.row("SELECT current_setting('server_version_num')::integer", &[]).await?.try_get(0)?;
    ensure!(version >= OLDEST_SERVER, "the server is PostgreSQL {}; use 15 or later", version / 1_00_00);
    let outcome = match format(connections).await? {
        None => {
            let script = format!("{SCHEMA} UPDATE store_schema.head SET in_force = {in_force}");
            within_patience(connections.script(&script)).await
        }
        Some(1) => {
            tracing::info!("migrating the catalog's tables, which copies every record once");
            connections.script(&include_str!("sql/from_format_1.sql").replace("-- NEW SCHEMA", SCHEMA)).await
        }
        Some(FORMAT) => Ok(()),
        Some(other) => anyhow::bail!("the catalog's tables have format {other}, which only a newer release knows"),
    };
    if let Err(error) = outcome
        // Another client may have been quicker.
        && format(connections).await? != Some(FORMAT)
    {
        return Err(error.into());
    }
    // It refuses a wrong level of isolation.
    connections.row("SELECT store_schema.begin_write()", &[]).await?;
    Ok(())
}

/// What could make the server forget a commit that it has acknowledged.
pub(super) async fn risks(connections: &Connections) -> Result<Vec<&'static str>> {
    let checks = [
        (
            "current_setting('fsync') = 'off'",
            "fsync is off, so a crash of its machine can destroy the catalog; turn it on",
        ),
        (
            "EXISTS (SELECT FROM pg_stat_replication) AND (current_setting('synchronous_standby_names') = '' \
             OR current_setting('synchronous_commit') = 'local')",
            "replication is asynchronous, so a failover loses acknowledged writes and halts the store; \
             set synchronous_standby_names, and synchronous_commit to on",
        ),
    ];
    let row = connections.row(&format!("SELECT ARRAY[{}]", checks.map(|(test, _)| test).join(", ")), &[]).await?;
    let found: Vec<bool> = row.try_get(0).map_err(failed)?;
    Ok(checks.into_iter().zip(found).filter(|(_, applies)| *applies).map(|((_, risk), _)| risk).collect())
}
