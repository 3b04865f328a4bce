//! For tests: real etcd members on loopback, from the `etcd` on the `PATH`.

use std::net::TcpListener;
use std::ops::Range;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use super::contract::Kv;
use super::etcd::Etcd;
use crate::store::net::{Authority, Credentials};

const QUOTA: u64 = 32 << 20;
/// The kernel hands out none of these by itself, so no other test's socket takes one before etcd has bound it.
const PORTS: Range<u16> = 12_000..30_000;

struct Member(Child);

impl Drop for Member {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct TestEtcd {
    pub endpoints: Vec<String>,
    /// Where each member serves its metrics, as host and port.
    pub health: Vec<String>,
    pub credentials: Credentials,
    peers: Vec<String>,
    members: Vec<Option<Member>>,
    folder: tempfile::TempDir,
}

/// Addresses on loopback at which nothing listens. No two calls in one process return the same.
pub fn unused_urls(count: usize) -> Vec<String> {
    static NEXT: LazyLock<AtomicUsize> = LazyLock::new(|| rand::random_range(0..PORTS.len()).into());
    let next_port = || PORTS.start + (NEXT.fetch_add(1, Ordering::Relaxed) % PORTS.len()) as u16;
    let free = std::iter::repeat_with(next_port).filter(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    free.take(count).map(|port| format!("https://127.0.0.1:{port}")).collect()
}

impl TestEtcd {
    /// Returns once every member serves.
    pub async fn start(size: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let authority = Authority::generate("test").unwrap();
        for (name, pem) in authority.issue("etcd", vec!["127.0.0.1".into()]).unwrap().files() {
            std::fs::write(folder.path().join(name), pem).unwrap();
        }
        let mut endpoints = unused_urls(3 * size);
        let health = endpoints.split_off(2 * size).iter().map(|url| url.replace("https://", "")).collect();
        let peers = endpoints.split_off(size);
        let credentials = authority.issue("client", vec![]).unwrap();
        let mut servers = Self { endpoints, health, credentials, peers, members: Vec::new(), folder };
        servers.members = (0..size).map(|member| Some(servers.spawn(member, "new"))).collect();
        servers.wait_until_serving().await;
        servers
    }

    fn spawn(&self, member: usize, state: &str) -> Member {
        let cluster: Vec<_> = self.peers.iter().enumerate().map(|(name, url)| format!("{name}={url}")).collect();
        let client = &self.endpoints[member];
        let peer = &self.peers[member];
        let mut etcd = Command::new("etcd");
        etcd.current_dir(&self.folder).stderr(Stdio::null()).arg("--client-cert-auth");
        for option in ["trusted-ca-file=ca.crt", "cert-file=tls.crt", "key-file=tls.key"] {
            etcd.args([format!("--{option}"), format!("--peer-{option}")]);
        }
        etcd.args(["--name", &member.to_string(), "--initial-cluster", &cluster.join(",")]);
        etcd.args(["--initial-cluster-state", state]);
        etcd.args(["--listen-client-urls", client, "--advertise-client-urls", client]);
        etcd.args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]);
        etcd.arg(format!("--listen-metrics-urls=http://{}", self.health[member]));
        etcd.arg(format!("--quota-backend-bytes={QUOTA}"));
        Member(etcd.spawn().expect("this test needs etcd on the PATH; tests/run builds it"))
    }

    pub fn client(&self, root: &str) -> Etcd {
        Etcd::new(&self.endpoints, root, &self.credentials).unwrap()
    }

    pub fn kill(&mut self, member: usize) {
        self.members[member] = None;
    }

    /// Returns once the others serve again.
    pub async fn kill_last(&mut self) {
        self.kill(self.members.len() - 1);
        self.wait_until_serving().await;
    }

    pub fn restart(&mut self, member: usize) {
        self.kill(member);
        self.members[member] = Some(self.spawn(member, "existing"));
    }

    /// As a pod whose claim was deleted.
    pub fn restart_empty(&mut self, member: usize) {
        self.kill(member);
        std::fs::remove_dir_all(self.folder.path().join(format!("{member}.etcd"))).unwrap();
        self.restart(member);
    }

    /// Waits for each member that runs. The limit only ends a test that would hang.
    pub async fn wait_until_serving(&self) {
        let wait = async {
            for (endpoint, _) in self.endpoints.chunks(1).zip(&self.members).filter(|(_, member)| member.is_some()) {
                let member = Etcd::new(endpoint, "/", &self.credentials).unwrap();
                while member.get(&["any".into()]).await.is_err() {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
        };
        tokio::time::timeout(Duration::from_secs(120), wait).await.expect("etcd does not serve");
    }
}
