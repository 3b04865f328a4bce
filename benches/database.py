"""The PostgreSQL of the benchmarks, and a store on the lab that keeps its catalog there."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import hosts
from store import Store, issue_certificates

from harness.postgres import PASSWORD, USER, Postgres

SCHEMA = "elasticstore_bench"
# All else is as `initdb` leaves it, so commits are synced and tables are vacuumed as usual.
SETTINGS = {"shared_buffers": "4GB", "max_wal_size": "4GB", "max_connections": 200}


class Database(Postgres):
    def open_to_lab(self) -> None:
        """Starts it anew with `SETTINGS`, and with TLS on the hub's address."""
        issue_certificates(self.folder)
        for file in (self.folder / "tls", *self.folder.glob("tls/*")):
            self.give(file)
        tls = {"ssl": "on", "ssl_cert_file": self.folder / "tls/tls.crt", "ssl_key_file": self.folder / "tls/tls.key"}
        for name, value in (SETTINGS | tls).items():
            self.sql(f"ALTER SYSTEM SET {name} = '{value}'")
        with (self.folder / "data/pg_hba.conf").open("a") as rules:
            rules.write(f"hostssl all all {hosts.HUB}/24 scram-sha-256\n")
        self.shut_down()
        self.addresses = f"127.0.0.1,{hosts.HUB}"
        self.start()

    def lab_uri(self) -> str:
        return f"postgresql://{USER}:{PASSWORD}@{hosts.HUB}:{self.port}/{USER}"

    def table_bytes(self) -> dict[str, int]:
        """Of each table of the store's schema, with its indexes."""
        tables = f"pg_class WHERE relnamespace = '{SCHEMA}'::regnamespace AND relkind = 'r'"
        rows = self.sql(f"SELECT relname, pg_total_relation_size(oid) FROM {tables} ORDER BY 1")
        return {name: int(size) for name, size in (row.split("|") for row in rows.splitlines())}

    def processor_seconds(self) -> float:
        """Of the server and all its processes, whether or not they have ended."""
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split()
        return sum(processor_seconds(pid) for pid in (self.pid, *map(int, children)))


def processor_seconds(pid: int) -> float:
    """With those of its children that have ended."""
    with suppress(OSError):
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")
    return 0


@contextmanager
def on_the_hub() -> Iterator[Database]:
    with Database() as database:
        database.create().open_to_lab()
        yield database


class PostgresStore(Store):
    def __init__(self, database: Database, pods: int, volume_size: int = 3 << 30, first_host: int = 0) -> None:
        self.database = database
        super().__init__(pods, volume_size=volume_size, first_host=first_host)
        secret = self.folder / "postgres"
        secret.mkdir()
        (secret / "uri").write_text(database.lab_uri())
        (secret / "schema").write_text(SCHEMA)
        (secret / "sole-catalog").write_text("true")
        (secret / "ca.crt").write_text((database.folder / "tls/ca.crt").read_text())

    def agents_catalog(self) -> str:
        """As on a cluster, the agent has the flags for etcd too, and its Secret tells it not to use them."""
        return f"{super().agents_catalog()} --postgres-login=postgres"

    def operators_catalog(self) -> str:
        return f"--postgres={self.database.lab_uri()}?sslrootcert=postgres/ca.crt --schema={SCHEMA}"

    def servers(self) -> list[list[str]]:
        return []


@contextmanager
def running(store: Store) -> Iterator[None]:
    try:
        store.start()
        yield
    except BaseException:
        print((store.folder / "log").read_text()[-3000:], flush=True)
        raise
    finally:
        store.stop()


def seconds_since(start: float) -> float:
    return round(time.monotonic() - start, 1)
