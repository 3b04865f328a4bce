"""A real PostgreSQL on loopback, its standby, and PgBouncer before it."""

import os
import shutil
import signal
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Self

from harness.ports import free_port
from harness.program import PATIENCE, ROOT, run
from harness.wait import until

USER = "app"
PASSWORD = "hush-hush"
# Neither server runs as root.
OWNER = 65534 if os.geteuid() == 0 else None


@cache
def programs() -> Path:
    return Path(run(ROOT / "tests/postgres").stdout.strip())


class Server:
    """It is stopped as by a crash."""

    stop_signal = signal.SIGQUIT

    def __init__(self) -> None:
        # pytest's own folders are closed to other users.
        self.folder = Path(tempfile.mkdtemp(prefix="postgres-", dir="/tmp"))
        self.give(self.folder)
        self.port = free_port()
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self.folder)

    @staticmethod
    def give(path: Path) -> None:
        if OWNER is not None:
            os.chown(path, OWNER, OWNER)

    @property
    def pid(self) -> int:
        assert self._process
        return self._process.pid

    def uri(self, user: str = USER, password: str = PASSWORD, database: str = USER) -> str:
        return f"postgresql://{user}:{password}@127.0.0.1:{self.port}/{database}"

    def launch(self, program: str, *arguments: object) -> subprocess.Popen[bytes]:
        command = [str(word) for word in (programs() / program, *arguments)]
        return subprocess.Popen(command, cwd=self.folder, user=OWNER, group=OWNER, stdout=subprocess.DEVNULL)

    def serve(self, program: str, *arguments: object) -> None:
        process = self._process = self.launch(program, *arguments)

        def is_ready() -> bool:
            assert process.poll() is None, f"{program} exited"
            return run(programs() / "pg_isready", "-d", self.uri(), check=False).returncode == 0

        until(f"{program} to serve", is_ready, pause=0.05)

    def stop(self) -> None:
        if self._process:
            self._process.send_signal(self.stop_signal)
            self._process.wait(PATIENCE)


class Postgres(Server):
    addresses = "127.0.0.1"

    def create(self) -> Self:
        """With a database that belongs to a user who has no other rights, as CloudNativePG makes it."""
        options = ["--no-sync", "--username=admin", "--auth-local=trust", "--auth-host=scram-sha-256", "--locale=C"]
        assert self.launch("initdb", "-D", "data", *options).wait(PATIENCE) == 0
        self.start()
        self.sql(f"CREATE USER {USER} PASSWORD '{PASSWORD}'", "postgres")
        self.sql(f"CREATE DATABASE {USER} OWNER {USER}", "postgres")
        return self

    def follow(self, primary: "Postgres") -> Self:
        source = ["-h", primary.folder, "-p", primary.port, "-U", "admin"]
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        assert self.launch("pg_basebackup", "-D", "data", *source, *options).wait(PATIENCE) == 0
        self.start()
        streaming = "SELECT count(*) FROM pg_stat_replication WHERE application_name = 'walreceiver'"
        until("the standby to connect", lambda: primary.sql(streaming) == "1", pause=0.05)
        return self

    def start(self) -> None:
        self.serve("postgres", "-D", "data", "-h", self.addresses, "-p", self.port, "-k", self.folder)

    def client(self, program: str, *arguments: object, database: str = USER) -> list[str]:
        """The command that runs it as the server's administrator."""
        where = ["-h", self.folder, "-p", self.port, "-U", "admin", database]
        return [str(word) for word in (programs() / program, *arguments, *where)]

    def psql(self, *statements: str, database: str = USER) -> list[str]:
        commands = (f"--command={statement}" for statement in statements)
        return self.client("psql", "-XAtq", "--set=ON_ERROR_STOP=1", *commands, database=database)

    def shut_down(self) -> None:
        """Unlike a crash, this first sends all commits to its standbys."""
        assert self._process
        self._process.send_signal(signal.SIGINT)
        assert self._process.wait(PATIENCE) == 0

    def sql(self, statement: str, database: str = USER) -> str:
        return run(*self.psql(statement, database=database)).stdout.strip()

    def set(self, name: str, value: object) -> None:
        self.sql(f"ALTER SYSTEM SET {name} = '{value}'")
        self.sql("SELECT pg_reload_conf()")
        until(f"{name} to change", lambda: self.sql(f"SHOW {name}") == str(value), pause=0.05)


class PgBouncer(Server):
    # A background job inherits an ignored SIGQUIT, and PgBouncer does not handle it anew.
    stop_signal = signal.SIGKILL

    def before(self, server: Postgres, connections: int, clients: int = 100) -> Self:
        (self.folder / "users").write_text(f'"{USER}" "{PASSWORD}"\n')
        (self.folder / "settings").write_text(
            f"[databases]\n{USER} = host=127.0.0.1 port={server.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            f"auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n"
            f"default_pool_size = {connections}\nmax_client_conn = {clients}\nserver_round_robin = 1\n"
        )
        self.serve("pgbouncer", "--quiet", "settings")
        return self
