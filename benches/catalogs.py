"""Small PUTs and GETs a second: on PostgreSQL, on etcd, and of SeaweedFS with its filer on the same PostgreSQL."""

import argparse
import json
from statistics import median
from typing import Any

import seaweed
from database import Database, PostgresStore, on_the_hub, running
from go_client import endpoints, load
from store import Store

from harness.postgres import PASSWORD, USER

PODS = 5
WORK: dict[str, Any] = {"bucket": "small", "size": 4096, "clients": 64}
# The first writes make SeaweedFS's volumes, and all the connections.
WARM_UP = 2000
GETS_PER_PUT = 2


def filer_settings(database: Database) -> str:
    """With a table for each bucket, and the pool that SeaweedFS suggests."""
    columns = "dirhash bigint, name varchar(65535), directory varchar(65535), meta bytea, PRIMARY KEY (dirhash, name)"
    settings = {
        "enabled": True,
        "createTable": f'CREATE TABLE IF NOT EXISTS "%s" ({columns})',
        "hostname": "127.0.0.1",
        "port": database.port,
        "username": USER,
        "password": PASSWORD,
        "database": USER,
        "sslmode": "disable",
        "connection_max_idle": 50,
        "connection_max_open": 50,
    }
    return "[postgres2]\n" + "".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items())


def take_turns(stores: dict[str, str], rounds: int, puts: int) -> list[dict[str, int]]:
    """The machine's speed changes by the minute, so the rounds are short, and each begins with another store."""
    for where in stores.values():
        load(where, "bucket", bucket=WORK["bucket"])
        load(where, "put", **WORK, keys=WARM_UP)
        load(where, "get", **WORK, keys=WARM_UP, requests=WARM_UP)
    names, seen = list(stores), []
    for number in range(rounds):
        first = WARM_UP + number * puts
        turn = names[number % len(names) :] + names[: number % len(names)]
        runs = {f"{name}Puts": load(stores[name], "put", **WORK, first=first, keys=puts) for name in turn}
        gets = {"keys": first + puts, "requests": GETS_PER_PUT * puts}
        runs |= {f"{name}Gets": load(stores[name], "get", **WORK, **gets) for name in turn}
        seen.append({name: round(runs[name]["perSecond"]) for name in sorted(runs)})
        print(json.dumps(seen[-1]), flush=True)
    return seen


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/s3 catalogs", description=__doc__)
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--puts", type=int, default=10_000, help="to each store in a round")
    options = parser.parse_args()
    with (
        on_the_hub() as database,
        running(Store(PODS)),
        running(PostgresStore(database, PODS, first_host=PODS)),
        seaweed.seaweed(PODS, filer_settings(database)),
    ):
        ours = {"postgres": endpoints(range(PODS, 2 * PODS)), "etcd": endpoints(range(PODS))}
        seen = take_turns(ours | {"seaweedfs": seaweed.ENDPOINT}, options.rounds, options.puts)
        if int(database.sql(f"SELECT count(*) FROM {WORK['bucket']}")) < WARM_UP + options.rounds * options.puts:
            raise RuntimeError("SeaweedFS's filer did not keep its names in PostgreSQL")
    result: dict[str, object] = {name: median(each[name] for each in seen) for name in seen[0]}
    for work in ("Puts", "Gets"):
        for other in ("etcd", "seaweedfs"):
            ratios = [round(each[f"postgres{work}"] / each[f"{other}{work}"], 3) for each in seen]
            name = f"{work.lower()}Over{other.title()}"
            result |= {name: round(median(ratios), 3), f"{name}Range": [min(ratios), max(ratios)]}
    print(json.dumps(result))


if __name__ == "__main__":
    main()
