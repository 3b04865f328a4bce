"""The objects that `benches/s3 millions` loads without PUTs are like those of PUTs."""

import hashlib
import json
import subprocess

from harness.dev import DevStore
from harness.postgres import Postgres
from harness.program import elasticstore
from harness.store import spec

SCHEMA, BUCKET = "elasticstore_filled", "images"
# They take two blocks.
OBJECTS, SIZE = 1500, 1000


def key_of(number):
    return f"train/{number % 10_000:04}/{number * 2_654_435_761 % 2**32:08x}.jpg"


def body_of(key):
    return key.encode().ljust(SIZE, b"\0")


def test_loaded_objects_are_listed_read_counted_and_deleted(tmp_path):
    with Postgres() as server:
        store = DevStore(tmp_path, spec(3), "--postgres", server.create().uri(), "--schema", SCHEMA)
        with store:
            store.client().create_bucket(Bucket=BUCKET)
        flags = {
            "bucket": BUCKET,
            "first": 0,
            "end": OBJECTS,
            "size": SIZE,
            "revision": 2,
            "records": tmp_path / "rows",
        }
        flags["attributes"] = json.dumps({"content-type": "image/jpeg"})
        volumes = store.state.glob("volumes/*")
        elasticstore("measure", "fill", *volumes, *(f"--{name}={value}" for name, value in flags.items()))
        copy = server.psql(f"COPY {SCHEMA}.records (revision, key, value) FROM STDIN (FORMAT binary)")
        subprocess.run(copy, input=(tmp_path / "rows").read_bytes(), check=True)

        def counted():
            tally = "substr(convert_from(value, 'UTF8'), 3)::json"
            sums = f"sum(({tally} ->> 'objects')::bigint), sum(({tally} ->> 'bytes')::bigint)"
            return server.sql(f"SELECT {sums} FROM {SCHEMA}.records WHERE key LIKE 'usage/%'")

        with store:
            s3, keys = store.client(), [key_of(number) for number in range(OBJECTS)]
            pages = s3.get_paginator("list_objects_v2").paginate(Bucket=BUCKET)
            listed = [(entry["Key"], entry["ETag"]) for page in pages for entry in page["Contents"]]
            assert listed == [(key, f'"{hashlib.md5(body_of(key)).hexdigest()}"') for key in keys]
            for key in keys[0], keys[-1]:
                found = s3.get_object(Bucket=BUCKET, Key=key)
                assert (found["Body"].read(), found["ContentType"]) == (body_of(key), "image/jpeg")
            assert counted() == f"{OBJECTS}|{OBJECTS * SIZE}"
            store.cli("fsck")
            s3.delete_objects(Bucket=BUCKET, Delete={"Objects": [{"Key": key} for key in keys[:10]]})
            assert counted() == f"{OBJECTS - 10}|{(OBJECTS - 10) * SIZE}"
