//! For tests: a real PostgreSQL on a Unix socket, from the programs on the `PATH`.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, geteuid, kill_process};

use super::postgres::{Postgres, PostgresAddress};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct TestPostgres {
    server: Child,
    folder: tempfile::TempDir,
    options: &'static [&'static str],
}

fn command(program: &str, folder: &tempfile::TempDir) -> Command {
    let mut command = Command::new(program);
    if geteuid().is_root() {
        std::os::unix::fs::chown(folder, Some(NOBODY), Some(NOBODY)).unwrap();
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder).args(["-D", "data"]).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

fn spawn(folder: &tempfile::TempDir, options: &[&str]) -> Child {
    command("postgres", folder).args(options).args(["-h", "", "-k"]).arg(folder.path()).spawn().unwrap()
}

impl TestPostgres {
    /// Its collation puts "a" before "B", and "a/b" beside "ab".
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// For a test that makes thousands of commits in turn, and never crashes the server.
    pub fn start_without_syncs() -> Self {
        Self::start_with(&["-c", "fsync=off"])
    }

    fn start_with(options: &'static [&'static str]) -> Self {
        // Another user must be able to reach it, and a socket's path must be short.
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        let cluster = "--no-sync --username test --encoding UTF8 --locale C --locale-provider icu --icu-locale en-US";
        let made = command("initdb", &folder).args(cluster.split(' ')).status();
        assert!(made.expect("this test needs PostgreSQL on the PATH; tests/postgres installs it").success());
        Self { server: spawn(&folder, options), folder, options }
    }

    pub fn uri(&self) -> String {
        format!("postgresql://test@/postgres?host={}", self.folder.path().display())
    }

    /// Waits for the server. The limit only ends a test that would hang.
    pub async fn client(&self, schema: &str) -> Postgres {
        let address = PostgresAddress::parse(&self.uri(), None).unwrap();
        let mut tries = 0..2400;
        loop {
            match Postgres::open(&address, schema).await {
                Ok(client) => return client,
                Err(error) => assert!(tries.next().is_some(), "{error:#}"),
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// For statements of the test's own. The server must be up.
    pub async fn connection(&self) -> tokio_postgres::Client {
        let (client, connection) = tokio_postgres::connect(&self.uri(), tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        client
    }

    pub fn execute(&self, sql: &str) -> String {
        let output = Command::new("psql").args([&self.uri(), "-XAtc", sql]).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().into()
    }

    fn crash(&mut self) {
        let _ = kill_process(Pid::from_child(&self.server), Signal::QUIT);
        let _ = self.server.wait();
    }

    pub fn crash_and_restart(&mut self) {
        self.crash();
        self.server = spawn(&self.folder, self.options);
    }
}

impl Drop for TestPostgres {
    fn drop(&mut self) {
        self.crash();
    }
}
