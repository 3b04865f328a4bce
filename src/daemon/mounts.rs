//! The Secrets that are mounted in an agent's pod. The kubelet changes the files, and the agent follows.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::sync::watch;

use crate::host::spawn_essential;
use crate::store::kv::{Etcd, Postgres, PostgresLogin};
use crate::store::net::{Credentials, Tls};
use crate::store::s3::{Certificate, FoundKeys, Keyring, Keys, TeamKeys};

const LOOK_EVERY: Duration = Duration::from_secs(2);

pub struct Mounts {
    pub tls: Tls,
    pub etcd: Arc<Etcd>,
    /// For agents, and for etcd.
    folders: [PathBuf; 2],
    in_use: [Credentials; 2],
}

impl Mounts {
    pub fn new(for_agents: PathBuf, for_etcd: PathBuf, endpoints: &[String], root: &str) -> anyhow::Result<Self> {
        let in_use = [Credentials::read(&for_agents)?, Credentials::read(&for_etcd)?];
        let tls = Tls::new(&in_use[0])?;
        let etcd = Arc::new(Etcd::new(endpoints, root, &in_use[1])?);
        Ok(Self { tls, etcd, folders: [for_agents, for_etcd], in_use })
    }

    pub async fn follow(mut self) {
        follow(|| self.load_certificates()).await;
    }

    fn load_certificates(&mut self) -> anyhow::Result<()> {
        let read = || Ok([Credentials::read(&self.folders[0])?, Credentials::read(&self.folders[1])?]);
        let Some(now) = steady(read)?.filter(|now| *now != self.in_use) else { return Ok(()) };
        // The operator takes the digest that we report for that of both, if they are one Secret.
        if self.in_use[0] == self.in_use[1] && now[0] != now[1] {
            return Ok(());
        }
        self.etcd.rekey(&now[1])?;
        self.tls.rekey(&now[0])?;
        self.in_use = now;
        tracing::info!("took up new certificates");
        Ok(())
    }
}

/// The S3 keys in a folder, as they are now and as they change. The keyring is empty until the folder has some.
pub fn keys(folder: PathBuf) -> Keyring {
    let keyring = Keyring::default();
    let shared = keyring.clone();
    load_and_follow(move || {
        let Some(found) = steady(|| FoundKeys::read(&folder))? else { return Ok(()) };
        let complaint = found.complaint();
        shared.replace(found.usable);
        complaint.map_or(Ok(()), |complaint| Err(anyhow!("{}: {complaint}", folder.display())))
    });
    keyring
}

/// Keeps the teams' keys in a folder on the keyring. Returns the version that is on it.
pub fn team_keys(folder: PathBuf, keyring: Keyring) -> watch::Receiver<i64> {
    let (in_use, versions) = watch::channel(0);
    load_and_follow(move || {
        if let Some(found) = steady(|| TeamKeys::read(&folder))? {
            let version = found.version;
            found.put_on(&keyring);
            in_use.send_replace(version);
        }
        Ok(())
    });
    versions
}

/// The login to PostgreSQL in a folder, as it is now and as it changes. The last one stays if the Secret is deleted.
pub fn postgres_login(folder: PathBuf) -> watch::Receiver<Option<PostgresLogin>> {
    let (in_use, logins) = watch::channel(None);
    load_and_follow(move || {
        let read = || Ok(PostgresLogin::from_files(|file| std::fs::read_to_string(folder.join(file)).ok()));
        let now = steady(read)?.flatten();
        if now.is_some() && now != *in_use.borrow() {
            in_use.send_replace(now);
        }
        Ok(())
    });
    logins
}

/// Has the engine take up each login that `logins` has not yet seen.
pub async fn keep_signed_in(postgres: Arc<Postgres>, mut logins: watch::Receiver<Option<PostgresLogin>>) {
    while logins.changed().await.is_ok() {
        let Some(login) = logins.borrow_and_update().clone() else { continue };
        match login.address().and_then(|address| postgres.rekey(&address)) {
            Ok(()) => tracing::info!("took up a new login to PostgreSQL"),
            Err(error) => tracing::warn!(error = format!("{error:#}"), "cannot use the new login to PostgreSQL"),
        }
    }
}

/// The S3 endpoint's certificate in a folder, as it is now and as it changes.
pub fn certificate(folder: PathBuf) -> Certificate {
    let certificate = Certificate::default();
    let shared = certificate.clone();
    let mut in_use = None;
    load_and_follow(move || {
        if let Some(now) = steady(|| Certificate::read(&folder))?.filter(|now| Some(now) != in_use.as_ref()) {
            shared.replace(&Certificate::new(&now).with_context(|| folder.display().to_string())?);
            in_use = Some(now);
            tracing::info!("took up a new certificate for S3");
        }
        Ok(())
    });
    certificate
}

/// An error of the first load is logged when the next one meets it again.
fn load_and_follow(mut load: impl FnMut() -> anyhow::Result<()> + Send + 'static) {
    let _ = load();
    spawn_essential("mounted Secret", follow(load));
}

/// What cannot be used is passed over, and the agent goes on with what it has.
async fn follow(mut load: impl FnMut() -> anyhow::Result<()>) {
    let mut complaint = None;
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let now = load().err().map(|error| format!("{error:#}"));
        if let Some(error) = now.as_ref().filter(|_| now != complaint) {
            tracing::warn!(error, "cannot use a Secret that has changed");
        }
        complaint = now;
    }
}

/// `None` if the files changed while they were read.
fn steady<T: PartialEq>(read: impl Fn() -> anyhow::Result<T>) -> anyhow::Result<Option<T>> {
    let first = read()?;
    Ok((read()? == first).then_some(first))
}

pub fn keys_from_environment() -> anyhow::Result<Option<Keys>> {
    match ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
        .map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
    {
        [Some(access_key), Some(secret_key)] => Ok(Some(Keys::new(access_key, secret_key))),
        [None, None] => Ok(None),
        _ => anyhow::bail!("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither"),
    }
}
