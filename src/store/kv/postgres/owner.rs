//! Which store a schema belongs to. Stores of two clusters may have the same name, and so ask for the same schema.
//!
//! The owner is a row in a table of its own, and no record. So it is in every backup of the database, and in none of the
//! catalog, which may be restored to another store.

use tokio_postgres::types::Type;

use super::address::PostgresAddress;
use super::connections::{Connections, within_patience};
use super::errors::failed;
use crate::store::kv::error::Result;

pub struct SchemaOwner(Connections);

impl SchemaOwner {
    pub fn new(address: &PostgresAddress, schema: &str) -> anyhow::Result<Self> {
        Connections::new(address, schema).map(Self)
    }

    /// `None` if the schema is missing, or is nobody's yet.
    pub async fn read(&self) -> Result<Option<String>> {
        let has_table = self.0.row("SELECT to_regclass('store_schema.owner') IS NOT NULL", &[]).await?;
        if !has_table.try_get::<_, bool>(0).map_err(failed)? {
            return Ok(None);
        }
        self.0.row("SELECT (SELECT id FROM store_schema.owner)", &[]).await?.try_get(0).map_err(failed)
    }

    /// Gives the schema to `id` unless it has an owner. Returns whether it is now `id`'s, and then notes the `holder`: which
    /// of the stores that have that id has used it last.
    pub async fn claim(&self, id: &str, holder: &str) -> Result<bool> {
        let columns = "one boolean PRIMARY KEY DEFAULT true CHECK (one), id text NOT NULL, holder text NOT NULL";
        within_patience(self.0.script(&format!("CREATE TABLE IF NOT EXISTS store_schema.owner ({columns})"))).await?;
        let insert = "INSERT INTO store_schema.owner (id, holder) VALUES ($1, $2) \
            ON CONFLICT (one) DO UPDATE SET holder = $2 WHERE owner.id = $1 RETURNING true";
        Ok(!self.0.rows(insert, &[(&id, Type::TEXT), (&holder, Type::TEXT)]).await?.is_empty())
    }

    /// Drops the schema with the whole catalog, but only if it is `id`'s and `holder` has used it last. Returns whether it did.
    pub async fn drop_if_owned(&self, id: &str, holder: &str) -> Result<bool> {
        let held = "SELECT FROM store_schema.owner WHERE holder = $1";
        let is_owned =
            self.read().await?.as_deref() == Some(id) && !self.0.rows(held, &[(&holder, Type::TEXT)]).await?.is_empty();
        if is_owned {
            within_patience(self.0.script("DROP SCHEMA store_schema CASCADE")).await?;
        }
        Ok(is_owned)
    }
}
