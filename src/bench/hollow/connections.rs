//! How hollow agents reach their catalog.
//!
//! On etcd they share one client. On PostgreSQL each has its own connections and its own watch, as a real agent has,
//! since those are what a thousand agents cost that server.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::StreamExt;

use crate::store::catalog::{Catalog, MEMBERS};
use crate::store::kv::{Batching, Etcd, Kv, Postgres, PostgresAddress};
use crate::store::net::Credentials;

/// As in `Membership`.
const WATCH_AGAIN_AFTER: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct CatalogArgs {
    #[arg(long, required_unless_present = "postgres", conflicts_with = "postgres")]
    etcd: Option<String>,
    /// The password may be in PGPASSWORD
    #[arg(long, value_name = "URI", requires = "schema")]
    postgres: Option<String>,
    #[arg(long)]
    schema: Option<String>,
}

pub struct CatalogSource {
    pub shared: Catalog,
    postgres: Option<(PostgresAddress, String)>,
    /// How many watches have ended, or could not begin. A real agent then reads the whole roster again.
    pub broken_watches: AtomicU64,
}

/// One agent's way to the catalog.
pub struct Connection {
    pub catalog: Catalog,
    own_engine: Option<Arc<dyn Kv>>,
}

impl CatalogSource {
    pub async fn open(args: CatalogArgs, credentials: &Credentials) -> anyhow::Result<Self> {
        let (engine, postgres): (Arc<dyn Kv>, _) = match args.postgres.zip(args.schema) {
            Some((uri, schema)) => {
                let address = PostgresAddress::parse(&uri, std::env::var("PGPASSWORD").ok())?;
                (Arc::new(Batching::new(Arc::new(Postgres::open(&address, &schema).await?))), Some((address, schema)))
            }
            None => (Arc::new(Batching::new(Arc::new(Etcd::new(args.etcd.as_slice(), "/", credentials)?))), None),
        };
        Ok(Self { shared: Catalog::new(engine), postgres, broken_watches: AtomicU64::new(0) })
    }

    pub fn connect(&self) -> anyhow::Result<Connection> {
        let Some((address, schema)) = &self.postgres else {
            return Ok(Connection { catalog: self.shared.clone(), own_engine: None });
        };
        let engine: Arc<dyn Kv> = Arc::new(Batching::new(Arc::new(Postgres::new(address, schema)?)));
        Ok(Connection { catalog: Catalog::new(engine.clone()), own_engine: Some(engine) })
    }

    /// Never returns. It drops the changes, since a thousand rosters in one process would fill its cores.
    pub async fn keep_watching(&self, connection: &Connection) {
        let Some(engine) = &connection.own_engine else { return std::future::pending().await };
        loop {
            if let Ok(changes) = engine.watch(MEMBERS).await {
                changes.count().await;
            }
            self.broken_watches.fetch_add(1, Ordering::Relaxed);
            tokio::time::sleep(WATCH_AGAIN_AFTER).await;
        }
    }
}
