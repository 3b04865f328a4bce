//! For tests: real etcd members on loopback, from the `etcd` on the `PATH`.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use super::contract::Kv;
use super::etcd::Etcd;
use crate::store::net::{Authority, Credentials};

const QUOTA: u64 = 32 << 20;

struct Member(Child);

impl Drop for Member {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct TestEtcd {
    pub endpoints: Vec<String>,
    pub credentials: Credentials,
    members: Vec<Member>,
    _folder: tempfile::TempDir,
}

/// Addresses on loopback at which nothing listens.
pub fn unused_urls(count: usize) -> Vec<String> {
    let listeners: Vec<_> = (0..count).map(|_| TcpListener::bind("127.0.0.1:0").unwrap()).collect();
    listeners.iter().map(|listener| format!("https://{}", listener.local_addr().unwrap())).collect()
}

impl TestEtcd {
    /// Returns once every member serves.
    pub async fn start(size: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let authority = Authority::generate("test").unwrap();
        for (name, pem) in authority.issue("etcd", vec!["127.0.0.1".into()]).unwrap().files() {
            std::fs::write(folder.path().join(name), pem).unwrap();
        }
        let mut endpoints = unused_urls(2 * size);
        let peers = endpoints.split_off(size);
        let cluster: Vec<_> = peers.iter().enumerate().map(|(name, url)| format!("{name}={url}")).collect();
        let start = |(name, (client, peer)): (usize, (&String, &String))| {
            let mut etcd = Command::new("etcd");
            etcd.current_dir(&folder).stderr(Stdio::null()).arg("--client-cert-auth");
            for option in ["trusted-ca-file=ca.crt", "cert-file=tls.crt", "key-file=tls.key"] {
                etcd.args([format!("--{option}"), format!("--peer-{option}")]);
            }
            etcd.args(["--name", &name.to_string(), "--initial-cluster", &cluster.join(",")]);
            etcd.args(["--listen-client-urls", client, "--advertise-client-urls", client]);
            etcd.args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]);
            etcd.arg(format!("--quota-backend-bytes={QUOTA}"));
            Member(etcd.spawn().expect("this test needs etcd on the PATH; tests/run builds it"))
        };
        let members = endpoints.iter().zip(&peers).enumerate().map(start).collect();
        let servers =
            Self { endpoints, credentials: authority.issue("client", vec![]).unwrap(), members, _folder: folder };
        servers.wait_until_serving().await;
        servers
    }

    pub fn client(&self, root: &str) -> Etcd {
        Etcd::new(&self.endpoints, root, &self.credentials).unwrap()
    }

    /// Returns once the others serve again.
    pub async fn kill_last(&mut self) {
        self.members.pop();
        self.wait_until_serving().await;
    }

    /// The limit only ends a test that would hang.
    async fn wait_until_serving(&self) {
        let wait = async {
            for endpoint in self.endpoints[..self.members.len()].chunks(1) {
                let member = Etcd::new(endpoint, "/", &self.credentials).unwrap();
                while member.get(&["any".into()]).await.is_err() {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
        };
        tokio::time::timeout(Duration::from_secs(120), wait).await.expect("etcd does not serve");
    }
}
