"""A store's catalog moves from etcd to PostgreSQL while it serves."""

import re
import shlex
from collections.abc import Iterator

import pytest

from harness.cluster import ClusterStore
from harness.cluster_postgres import ClusterPostgres
from harness.kube import Namespace
from harness.postgres import PASSWORD
from harness.program import run
from harness.store import condition, spec
from harness.traffic import Traffic
from harness.wait import until

# While the table `hold` has a row, the server holds up the mover's last write, which it makes while writes are paused.
HOLD_THE_SEAL = """
CREATE TABLE public.hold AS SELECT 1 AS one;
GRANT SELECT ON public.hold TO PUBLIC;
CREATE FUNCTION public.wait() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    WHILE EXISTS (SELECT FROM public.hold) LOOP PERFORM pg_sleep(0.1); END LOOP;
    RETURN NEW;
END $$;
CREATE FUNCTION public.add_trigger() RETURNS event_trigger LANGUAGE plpgsql AS $$
DECLARE
    made text := (SELECT object_identity FROM pg_event_trigger_ddl_commands() WHERE object_identity LIKE '%.import');
BEGIN
    IF made IS NOT NULL THEN
        EXECUTE format(
            'CREATE TRIGGER wait BEFORE UPDATE ON %s FOR EACH ROW WHEN (NEW.seal IS DISTINCT FROM OLD.seal) '
            'EXECUTE FUNCTION public.wait()', made);
    END IF;
END $$;
CREATE EVENT TRIGGER add_trigger ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION public.add_trigger();
"""


@pytest.fixture
def held_database(namespace: Namespace) -> Iterator[ClusterPostgres]:
    with ClusterPostgres(namespace) as server:
        server.create().sql(HOLD_THE_SEAL)
        yield server


def await_pause(database: ClusterPostgres) -> None:
    until("the pause", lambda: database.sql("SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))


def in_force(store: ClusterStore, database: ClusterPostgres) -> bool:
    return database.sql(f"SELECT in_force FROM {store.reported()['postgresSchema']}.head") == "t"


def test_it_moves_under_traffic_though_the_operator_is_killed_and_then_does_without_etcd(
    namespace, held_database, operator
):
    wanted = spec(2, "256Mi", replicationFactor=2, maintenance={"nodesStay": True})
    with ClusterStore(namespace, "moving", wanted) as store:
        traffic = Traffic(store, cold_mib=4)
        pods = store.uids("pods")
        with traffic.running():
            store.spec["catalog"]["postgres"] = held_database.spec
            store.change({"catalog": store.spec["catalog"]})
            store.await_condition("CatalogMoving")
            await_pause(held_database)
            operator.namespace.kubectl("delete", "pods", "--all", "--force", "--grace-period=0")
            store.client().put_object(Bucket=traffic.bucket, Key="after-the-pause", Body=b"to etcd")
            assert not in_force(store, held_database)
            held_database.sql("DELETE FROM hold")
            assert condition(store.await_condition("CatalogMoved"), "CatalogMoved")["reason"] == "EtcdKept"
        assert in_force(store, held_database)
        assert store.uids("pods") == pods
        assert not any(map(store.has_restarted, pods))
        assert store.client().get_object(Bucket=traffic.bucket, Key="after-the-pause")["Body"].read() == b"to etcd"
        traffic.verify()
        store.await_event("CatalogMoved", "after writes had paused")
        assert PASSWORD not in store.all_it_shows(operator)

        # The annotation goes with the store, so this finds the catalog by the fence in etcd.
        store.delete()
        store.create()
        message = condition(store.await_condition("CatalogMoved"), "CatalogMoved")["message"]
        with traffic.running():
            (command,) = re.findall("`(.*)`", message)
            run(*shlex.split(command))
            until("the condition to go", store.reported, lambda status: not condition(status, "CatalogMoved"))
        store.scale(0)
        until("it to stop", store.reported, lambda status: status["phase"] == "Stopped")
        store.scale(2)
        store.await_condition("Ready")
        store.await_route()
        traffic.verify()
        left = namespace.kubectl("get", "all,pvc,pdb,configmaps", "-l", store.selector("catalog"), "-o=name")
        assert left.stdout == ""


def test_a_move_that_cannot_begin_is_called_off_by_taking_the_field_away(namespace):
    with ClusterStore(namespace, "staying", spec(2, "128Mi", replicationFactor=2)) as store:
        traffic = Traffic(store, cold_mib=4, busy=False)
        store.change({"catalog": {"postgres": {"secret": "missing"}}})
        store.await_condition("Stalled")
        store.await_condition("CatalogMoving")
        store.change({"catalog": {"postgres": None}})
        store.await_event("CatalogMoveCalledOff", "the catalog stays in etcd")
        store.await_condition("Ready")
        traffic.verify()
