"""A thousand hollow agents at rest, each with connections of its own, through PgBouncer in transaction mode."""

import argparse
import json
import resource
import tempfile
import time
from pathlib import Path
from typing import Any

from database import SCHEMA, Database, processor_seconds, seconds_since
from hollow import HollowStore

from harness.postgres import USER, PgBouncer

Figures = dict[str, Any]
# The catalog's size does not matter here.
BYTES_PER_POD = 20 << 20
# An agent opens at most four connections.
CLIENTS_PER_POD = 5
SAMPLE_SECONDS = 5


class PooledStore(HollowStore):
    def __init__(self, folder: Path, pods: int, uri: str) -> None:
        super().__init__(folder, pods, pods * BYTES_PER_POD)
        self.uri = uri

    def start_catalog(self) -> str:
        return f"--postgres {self.uri} --schema {SCHEMA}"


def clients_of(bouncer: PgBouncer) -> int:
    rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines())
    established = "01"
    return sum(row[1].endswith(f":{bouncer.port:04X}") and row[3] == established for row in rows)


def at_rest(store: PooledStore, database: Database, bouncer: PgBouncer, seconds: int) -> Figures:
    def counters() -> dict[str, float]:
        servers = {"postgres": database.processor_seconds(), "pgbouncer": processor_seconds(bouncer.pid)}
        commits = database.sql(f"SELECT xact_commit FROM pg_stat_database WHERE datname = '{USER}'")
        return store.processor_seconds() | servers | {"transactions": float(commits)}

    start, before, samples = time.monotonic(), counters(), []
    while time.monotonic() < start + seconds:
        time.sleep(SAMPLE_SECONDS)
        sessions = database.sql(f"SELECT count(*) FROM pg_stat_activity WHERE usename = '{USER}'")
        live = database.sql(f"SELECT count(*) FROM {SCHEMA}.records WHERE key LIKE 'member/live/%'")
        samples.append({"serverConnections": int(sessions), "clients": clients_of(bouncer), "liveAgents": int(live)})
        print(json.dumps(samples[-1]), flush=True)
    rates = {name: (now - before[name]) / (time.monotonic() - start) for name, now in counters().items()}
    return {
        "serverConnections": max(sample["serverConnections"] for sample in samples),
        "clientConnections": max(sample["clients"] for sample in samples),
        "leastLiveAgents": min(sample["liveAgents"] for sample in samples),
        "transactionsPerSecond": round(rates.pop("transactions")),
        "cores": {name: round(rate, 2) for name, rate in rates.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/s3 agents", description=__doc__)
    parser.add_argument("--pods", type=int, default=1000)
    parser.add_argument("--connections", type=int, default=20, help="of PgBouncer to the server")
    parser.add_argument("--seconds", type=int, default=60, help="of rest")
    parser.add_argument("--patience", type=int, default=300, help="the seconds that the store may take to start")
    options = parser.parse_args()
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with Database() as database, PgBouncer() as bouncer, tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        bouncer.before(database.create(), options.connections, clients=100 + CLIENTS_PER_POD * options.pods)
        with PooledStore(Path(folder), options.pods, bouncer.uri()) as store:
            store.patience = options.patience
            start = time.monotonic()
            store.start()
            starting = store.ask("troubles")
            figures = {"pods": options.pods, "startSeconds": seconds_since(start), "whileStarting": starting}
            print(json.dumps(figures), flush=True)
            figures |= at_rest(store, database, bouncer, options.seconds)
            figures |= {name: count - starting[name] for name, count in store.ask("troubles").items()}
            figures["phase"] = store.status()["phase"]
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
