"""What happens to the database of a store, and to the Secrets that lead there."""

import json
from contextlib import contextmanager

import pytest

from harness.cluster import ClusterStore
from harness.cluster_postgres import HUB, ClusterPostgres
from harness.postgres import PASSWORD, USER
from harness.program import self_signed
from harness.store import condition, manifest, spec
from harness.teams import Access
from harness.traffic import Traffic
from harness.wait import until


@pytest.fixture(scope="module")
def database(namespace):
    """Not the one that other files share, since these tests stop it and change its password."""
    with ClusterPostgres(namespace) as server:
        yield server.create()


@pytest.fixture(scope="module")
def traffic(namespace, database):
    wanted = spec(3, "256Mi", replicationFactor=2, maintenance={"nodesStay": True})
    with ClusterStore(namespace, "kept", wanted, database) as store:
        yield Traffic(store, cold_mib=8)


def await_message(store, text):
    return until(f"the status to say {text!r}", store.reported, lambda now: text in now.get("message", ""), pause=0.5)


@contextmanager
def no_pod_restarts(store):
    def runs():
        pods = store.owned("pods").values()
        return {pod["metadata"]["uid"]: pod["status"]["containerStatuses"][0]["restartCount"] for pod in pods}

    before = runs()
    yield
    assert runs() == before


def test_a_wrong_secret_is_explained_and_does_not_reach_the_agents(traffic, database, operator, tmp_path):
    store, uri = traffic.store, database.cluster_uri
    database.sql("CREATE DATABASE empty OWNER app")
    self_signed(tmp_path / "ca.crt", tmp_path / "ca.key")
    wrong = [
        ({"secret": "missing"}, "the Secret missing does not exist"),
        ({"secret": database.spec["caSecret"]}, "needs the key uri"),
        ({"caSecret": database.spec["secret"]}, "needs the key ca.crt"),
        ({"secret": database.put_secret("form", uri=f"password={PASSWORD}")}, "write the URI as postgresql://"),
        ({"secret": database.put_secret("password", uri=uri(password=PASSWORD * 2))}, "password authentication failed"),
        ({"secret": database.put_secret("empty", uri=uri(database="empty"))}, "does not have this store's catalog"),
        ({"secret": database.put_secret("short", uri=uri().replace(f".{store.namespace.name}", ""))}, "NAME.NAMESPACE"),
        ({"caSecret": database.put_secret("other", **{"ca.crt": (tmp_path / "ca.crt").read_text()})}, "caSecret"),
        ({"caSecret": database.put_secret("text", **{"ca.crt": "text"})}, "ca.crt has no certificate"),
        (
            {
                "secret": database.put_secret(
                    "unlisted", uri=uri().replace(f"{database.host}:5432", f"{HUB}:{database.port}")
                )
            },
            "not valid for name",
        ),
    ]
    handed = store.secret("kept-postgres-login")
    with no_pod_restarts(store), traffic.running():
        for change, explanation in wrong:
            store.change({"catalog": {"postgres": database.spec | change}})
            status = await_message(store, explanation)
            assert [condition(status, kind)["status"] for kind in ("Stalled", "Available")] == ["True", "True"]
            assert PASSWORD not in json.dumps(status)
        assert store.secret("kept-postgres-login") == handed
        store.change({"catalog": {"postgres": database.spec}})
        store.await_condition("Ready")
    assert database.schemas("empty") == set()
    assert PASSWORD not in store.all_it_shows(operator)


def test_the_password_is_rotated_under_traffic(traffic, database, operator):
    store = traffic.store

    def logins_taken_up():
        return [store.namespace.kubectl("logs", pod).stdout.count("took up a new login") for pod in store.uids("pods")]

    with no_pod_restarts(store):
        for turn, password in enumerate(["new-hush", PASSWORD], 1):
            with traffic.running():
                database.sql(f"ALTER USER {USER} PASSWORD '{password}'")
                database.put_secret("app", uri=database.cluster_uri(password=password))
                until("every agent to have it", logins_taken_up, ([turn] * 3).__eq__, pause=1)
            database.sql(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '{USER}'")
            store.cli("scale", "--replicas", 3, "--wait")
            traffic.verify()
            store.client().put_object(Bucket=traffic.bucket, Key="after", Body=b"")
            store.client().delete_object(Bucket=traffic.bucket, Key="after")
    assert "new-hush" not in store.all_it_shows(operator)


def test_unsafe_settings_and_an_outage_of_the_database_show(traffic, database):
    store = traffic.store
    database.set("fsync", "off")
    status = store.await_condition("CatalogNotDurable")
    assert ("fsync is off" in status["message"], status["phase"]) == (True, "Ready")
    database.set("fsync", "on")
    database.stop()
    try:
        status = store.await_condition("WritesRefused")
        assert "PostgreSQL" in status["message"]
        assert [condition(status, kind)["status"] for kind in ("Stalled", "Available")] == ["False", "False"]
    finally:
        database.start()
    store.await_condition("Ready")
    until("the warning to go", store.reported, lambda now: not condition(now, "CatalogNotDurable"), pause=1)
    traffic.verify()


def test_a_team_gets_its_bucket(traffic):
    access = Access(traffic.store.namespace, "team-data", traffic.store, quota="1Mi")
    access.await_state("Ready")
    access.client().put_object(Bucket="team-data", Key="k", Body=b"body")
    access.delete()


def test_its_ca_is_rotated(traffic, tmp_path):
    store = traffic.store
    certificate, key = tmp_path / "ca.crt", tmp_path / "ca.key"
    self_signed(certificate, key, "keyUsage=keyCertSign")
    store.namespace.kubectl("delete", "secret", "next-ca", "--ignore-not-found")
    store.namespace.kubectl("create", "secret", "tls", "next-ca", f"--cert={certificate}", f"--key={key}")
    with no_pod_restarts(store), traffic.running():
        store.change({"tls": {"caSecret": "next-ca"}})
        store.await_event("CertificatesRotating", "trusted no longer")
    assert store.secret("kept-tls")["ca.crt"] == certificate.read_text()


def test_it_stops_and_needs_no_database_until_it_starts_again(traffic, database):
    store = traffic.store
    assert "would stop" in store.cli("scale", "--replicas", 0, "--dry-run").stdout
    store.cli("scale", "--replicas", 0, "--wait")
    database.stop()
    try:
        generation = store.change({"repair": {"gracePeriod": "11m"}})
        status = until("the change to be seen", store.reported, lambda now: now["observedGeneration"] == generation)
        assert (status["phase"], "claims are kept" in status["message"]) == ("Stopped", True)
    finally:
        database.start()
    store.cli("scale", "--replicas", 3, "--wait")
    store.await_route()
    traffic.verify()


def test_a_second_store_shares_the_database_and_a_memory_store_leaves_nothing_there(traffic, namespace, database):
    before = database.schemas()
    with ClusterStore(namespace, "brief", spec(1, "64Mi", "Memory", replicationFactor=1), database) as second:
        assert second.client().list_buckets()["Buckets"] == []
        assert database.schemas() - before == {second.reported()["postgresSchema"]}
        second.delete()
        assert database.schemas() == before
    traffic.verify()


def test_a_store_of_the_same_name_from_another_cluster_is_refused_and_drops_nothing(namespace, database):
    wanted = spec(1, "128Mi", replicationFactor=1)
    with ClusterStore(namespace, "twin", wanted, database) as store:
        schema = store.reported()["postgresSchema"]
        store.delete()
        # Another cluster has none of these.
        namespace.kubectl("delete", "persistentvolumeclaims,secrets", "-l", store.selector())
        records = f"SELECT md5(string_agg(key || value, '' ORDER BY key)) FROM {schema}.records WHERE lease IS NULL"
        before = database.sql(records)
        namespace.apply(manifest(store.name, store.spec | {"deletionPolicy": "Delete"}))
        assert f"{schema} belongs to another store" in store.await_condition("Stalled")["message"]
        assert store.owned("pods") == {}
        store.delete()
        assert database.sql(records) == before

        namespace.apply(manifest(store.name, store.spec))
        store.await_condition("Stalled")
        database.sql(f"DROP SCHEMA {schema} CASCADE")
        store.await_condition("Ready")


def test_a_user_without_rights_is_told_which_it_needs(namespace, database):
    database.sql(f"CREATE USER guest PASSWORD '{PASSWORD}'")
    store = ClusterStore(namespace, "guest", spec(1, "64Mi", "Memory", replicationFactor=1), database)
    store.spec["catalog"]["postgres"]["secret"] = database.put_secret("guest", uri=database.cluster_uri("guest"))
    namespace.apply(manifest(store.name, store.spec))
    try:
        assert "needs CREATE on the database" in store.await_condition("Stalled")["message"]
        database.sql(f"GRANT CREATE ON DATABASE {USER} TO guest")
        store.await_condition("Ready")
    finally:
        store.delete()
