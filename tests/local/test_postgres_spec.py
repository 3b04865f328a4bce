"""A spec with `catalog.postgres`, away from a cluster."""

import json

import pytest

from harness.dev import DevStore
from harness.postgres import PASSWORD, Postgres
from harness.program import ROOT, complaint, elasticstore
from harness.store import manifest, spec

EXAMPLE = ROOT / "examples/postgres/store.yaml"


def test_the_example_is_valid_and_dev_asks_for_a_uri(tmp_path):
    elasticstore("validate", "-f", EXAMPLE)
    said = complaint(elasticstore("dev", "-f", EXAMPLE, "--local", tmp_path / "store", check=False))
    assert "give the URI with --postgres" in said
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize(
    "fields",
    [{"secret": f"postgresql://app:{PASSWORD}@db/app"}, {"caSecret": ""}, {"restoreWindow": "7d"}, {"uri": PASSWORD}],
)
def test_a_wrong_field_is_named_and_no_password_is_repeated(fields, tmp_path):
    wanted = spec(3, catalog={"postgres": {"secret": "db-app"} | fields})
    (tmp_path / "store.json").write_text(json.dumps(manifest("it", wanted)))
    said = complaint(elasticstore("validate", "-f", tmp_path / "store.json", check=False))
    assert f"spec.catalog.postgres.{next(iter(fields))}" in said
    assert PASSWORD not in said


def test_dev_puts_the_restore_window_into_the_settings(tmp_path):
    wanted = spec(1, replicationFactor=1, catalog={"postgres": {"secret": "unused", "restoreWindow": "2h"}})
    with Postgres() as server, DevStore(tmp_path, wanted, "--postgres", server.create().uri()) as store:
        schema = json.loads((store.state / "store.json").read_text())["postgresSchema"]
        settings = server.sql(f"SELECT convert_from(value, 'UTF8') FROM {schema}.records WHERE key = 'member/settings'")
        assert '"restoreWindowSeconds":7200' in settings
