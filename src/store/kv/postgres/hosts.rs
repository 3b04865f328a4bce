//! Chooses one of the URI's hosts for all connections, and stays with it for as long as it can be reached.
//!
//! An old primary may come back beside the new one. Connections to both would give answers from two catalogs in turn.

use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use parking_lot::Mutex;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use super::address::PostgresAddress;
use super::errors::failed;
use crate::store::kv::error::{Error, Result};

/// For TLS and signing in too, so that a host that hangs leaves time for the next.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);

pub(super) struct Hosts(Mutex<Choice>);

#[derive(Clone)]
struct Choice {
    configs: Vec<Config>,
    tls: MakeRustlsConnect,
    /// It only rises. Its remainder is the position of the host in use.
    turn: usize,
}

pub(super) struct Connection {
    pub client: Client,
    turn: usize,
    _driver: AbortOnDropHandle<()>,
}

fn is_same_database(old: &Config, new: &Config) -> bool {
    let place =
        |config: &Config| (config.get_hosts().to_vec(), config.get_hostaddrs().to_vec(), config.get_ports().to_vec());
    place(old) == place(new) && old.get_dbname().or(old.get_user()) == new.get_dbname().or(new.get_user())
}

impl Hosts {
    pub fn new(address: &PostgresAddress) -> anyhow::Result<Self> {
        Ok(Self(Choice { configs: address.configs.clone(), tls: address.tls()?, turn: 0 }.into()))
    }

    /// The open connections stay in use, unless the address is that of another database.
    pub fn rekey(&self, address: &PostgresAddress) -> anyhow::Result<()> {
        let (configs, tls) = (address.configs.clone(), address.tls()?);
        let mut choice = self.0.lock();
        let stays = choice.configs.len() == configs.len()
            && choice.configs.iter().zip(&configs).all(|(old, new)| is_same_database(old, new));
        // Past every turn that a connection to the old hosts may be about to get.
        let first_host = (choice.turn + choice.configs.len()).next_multiple_of(configs.len());
        let turn = if stays { choice.turn } else { first_host };
        *choice = Choice { configs, tls, turn };
        Ok(())
    }

    pub fn is_current(&self, connection: &Connection) -> bool {
        connection.turn == self.0.lock().turn
    }

    async fn connect(config: &Config, tls: MakeRustlsConnect, turn: usize) -> Result<Connection> {
        let connecting = config.connect(tls);
        let silent = |_| Error::Unavailable("PostgreSQL: no connection in 4 s; check the URI's host and port".into());
        let (client, driver) =
            tokio::time::timeout(CONNECT_TIMEOUT, connecting).await.map_err(silent)?.map_err(failed)?;
        // The client's next call reports how it ended.
        let driver = tokio::spawn(async { drop(driver.await) });
        Ok(Connection { client, turn, _driver: AbortOnDropHandle::new(driver) })
    }
}

impl Manager for Hosts {
    type Type = Connection;
    type Error = Error;

    async fn create(&self) -> Result<Connection> {
        let Choice { configs, tls, turn: current } = self.0.lock().clone();
        let connect = |turn: usize| Self::connect(&configs[turn % configs.len()], tls.clone(), turn);
        let outcome = connect(current).await;
        // A host that refuses one more connection keeps its turn, unless another takes writes.
        for turn in (current + 1..current + configs.len()).filter(|_| outcome.is_err()) {
            if let Ok(connection) = connect(turn).await {
                let mut choice = self.0.lock();
                choice.turn = choice.turn.max(turn);
                return Ok(connection);
            }
        }
        outcome
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        let is_usable = self.is_current(connection) && !connection.client.is_closed();
        if is_usable { Ok(()) } else { Err(RecycleError::message("it is closed, or is to another host")) }
    }
}
