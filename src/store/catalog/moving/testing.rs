//! For tests: a real etcd, a real PostgreSQL, and stores that move between them.

use std::sync::Arc;

use futures::TryStreamExt;

use super::fence::{self, Source};
use super::mover::{Mover, Sealed, move_catalog};
use super::moving_kv::MovingKv;
use crate::host::Id;
use crate::store::catalog::keys::SETTINGS;
use crate::store::catalog::record::NEWEST_FORMAT;
use crate::store::catalog::roster::Settings;
use crate::store::kv::test_etcd::TestEtcd;
use crate::store::kv::test_postgres::TestPostgres;
use crate::store::kv::{Batch, Entry, Etcd, Kv, MAX_OPERATIONS, Postgres, PostgresAddress, Revision};

pub struct Servers {
    pub etcd: TestEtcd,
    pub postgres: TestPostgres,
}

fn schema(store: &str) -> String {
    ["elasticstore", store].join("_")
}

impl Servers {
    pub async fn start() -> Self {
        let postgres = TestPostgres::start();
        let any = schema("any");
        let (etcd, _) = tokio::join!(TestEtcd::start(1), postgres.client(&any));
        Self { etcd, postgres }
    }

    /// Both of its catalogs are empty.
    pub async fn empty_store(&self, name: &str) -> MovingStore {
        let address = PostgresAddress::parse(&self.postgres.uri(), None).unwrap();
        let postgres = Postgres::open_for_move(&address, &schema(name)).await.unwrap();
        MovingStore { etcd: self.etcd.client(&format!("/{name}/")).into(), postgres: postgres.into() }
    }

    /// It has settings, and so many records from `old/0` on.
    pub async fn store(&self, name: &str, records: usize) -> MovingStore {
        let store = self.empty_store(name).await;
        let settings = Settings { store: Id::random(), format: Some(NEWEST_FORMAT), ..Settings::default() };
        store.etcd.commit(Batch::default().put(SETTINGS, &settings)).await.unwrap();
        for numbers in Vec::from_iter(0..records).chunks(MAX_OPERATIONS) {
            let mut batch = Batch::default();
            numbers.iter().for_each(|number| _ = batch.put(format!("old/{number}"), number));
            store.etcd.commit(&batch).await.unwrap();
        }
        store
    }
}

pub struct MovingStore {
    pub etcd: Arc<Etcd>,
    pub postgres: Arc<Postgres>,
}

impl MovingStore {
    /// The handle of one more process.
    pub fn process(&self) -> Arc<MovingKv> {
        let kv = MovingKv::new(self.etcd.clone());
        kv.set_target(self.postgres.clone());
        kv
    }

    pub async fn finish_move(&self) {
        move_catalog(&self.etcd, &self.postgres, &drop).await.unwrap();
    }

    /// As a new process finds them.
    pub async fn records(&self) -> Vec<Entry> {
        self.process().snapshot().try_concat().await.unwrap()
    }

    pub(super) async fn settings(&self) -> Entry {
        let Ok(Source::InForce(Some(settings))) = Source::read(&self.etcd).await else { panic!("no settings") };
        settings
    }

    pub(super) async fn mover(&self) -> Mover<'_> {
        Mover::begin(&self.etcd, &self.postgres, &self.settings().await, &drop).await.unwrap().unwrap()
    }

    /// However slow the machine is, this pause does not run out.
    pub(super) async fn pause(&self) -> Revision {
        let lease = self.etcd.grant(std::time::Duration::from_secs(600)).await.unwrap();
        fence::pause(&self.etcd, lease).await.unwrap().unwrap()
    }

    /// Takes every step but the fence.
    pub(super) async fn sealed(&self) -> (Mover<'_>, Sealed) {
        let mover = self.mover().await;
        mover.copy_and_compare().await.unwrap();
        let sealed = mover.seal(self.pause().await).await.unwrap().unwrap();
        (mover, sealed)
    }
}
