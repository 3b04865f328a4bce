"""The life of a store that is born on PostgreSQL. platforms/test_postgres_upkeep.py has the slower cases."""

from harness.cluster import ClusterStore
from harness.postgres import PASSWORD
from harness.program import ROOT, complaint
from harness.store import manifest, spec
from harness.traffic import Traffic
from harness.wait import until


def test_it_has_no_etcd_finds_its_catalog_when_it_is_applied_again_and_takes_it_along(namespace, database, operator):
    with ClusterStore(namespace, "relational", spec(2, "128Mi", replicationFactor=2), database) as store:
        traffic = Traffic(store, cold_mib=4, busy=False)
        schema = store.reported()["postgresSchema"]
        assert schema in database.schemas()
        assert schema in store.cli("status").stdout
        made = namespace.kubectl("get", "all,pvc,pdb,secrets,configmaps", "-l", store.selector(), "-o=name").stdout
        assert "relational-1" in made
        assert "etcd" not in made
        assert "no agent has found" in store.cli("recover").stdout

        without = manifest(store.name, store.spec | {"catalog": {"size": "1Gi"}})
        assert "cannot be removed" in complaint(namespace.apply(without, "--dry-run=server", check=False))
        store.delete()
        namespace.apply(without)
        assert "its spec has no catalog.postgres" in store.await_condition("Stalled")["message"]
        assert store.owned("statefulsets") == {}
        store.create()
        traffic.verify()
        assert PASSWORD not in store.all_it_shows(operator)

        store.change({"deletionPolicy": "Delete"})
        store.delete()
        assert schema not in database.schemas()
        until("its Secrets to go", lambda: list(store.owned("secrets")), [].__eq__)


def test_the_api_server_accepts_the_example(namespace):
    example = (ROOT / "examples/postgres/store.yaml").read_text().replace("namespace: storage", "")
    namespace.kubectl("apply", "--dry-run=server", "--validate=strict", "-f", "-", stdin=example)
