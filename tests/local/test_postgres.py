"""A store whose catalog is in PostgreSQL."""

import json
import signal
import socket

import pytest
from s3.common import read

from harness.dev import DevStore
from harness.history import History
from harness.postgres import PASSWORD, PgBouncer, Postgres
from harness.program import complaint, elasticstore, self_signed
from harness.store import MIB, spec
from harness.traffic import Traffic
from harness.wait import until


@pytest.fixture
def server():
    with Postgres() as postgres:
        yield postgres.create()


def refusal(store, *flags):
    command = ["dev", "-f", store.folder / "spec.yaml", *store.selection, "--s3-port", 0, *flags]
    said = complaint(elasticstore(*command, check=False))
    assert PASSWORD not in said
    return said


def with_failover(primary, standby):
    return f"{primary.uri().rpartition('/')[0]},127.0.0.1:{standby.port}/app"


def refuse_marks(server, store):
    """It is then as if the server failed before any agent had raised its mark, which would reveal a rollback too."""
    schema = json.loads((store.state / "store.json").read_text())["postgresSchema"]
    server.sql(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE cannot_connect_now; END';"
        f"CREATE TRIGGER refuse BEFORE INSERT ON {schema}.records"
        " FOR EACH ROW WHEN (NEW.key LIKE 'mark/%') EXECUTE FUNCTION refuse()"
    )


def await_replay(primary, standby):
    written = primary.sql("SELECT pg_current_wal_lsn()")
    replayed = f"SELECT pg_last_wal_replay_lsn() >= '{written}'"
    until("the standby", lambda: standby.sql(replayed) == "t", pause=0.05)


def files(store):
    return sorted(store.state.glob("volumes/*/blocks/*"))


def test_racing_clients_are_linearizable_through_pgbouncer_and_a_rescale(server, tmp_path):
    wanted = spec(5, rescale={"bandwidthLimit": "4Mi"})
    with PgBouncer() as bouncer, DevStore(tmp_path, wanted, "--postgres", bouncer.before(server, 3).uri()) as store:
        traffic = Traffic(store, cold_mib=16, busy=False)
        with History(store).recorded():
            for pods in (3, 5):
                store.cli("scale", "--replicas", pods, "--wait")
        traffic.verify()
        assert not (store.state / "catalog.redb").exists()
        assert PASSWORD not in store.log() + store.events() + (store.state / "store.json").read_text()


def test_a_failover_to_a_synchronous_standby_loses_no_write(server, tmp_path):
    with Postgres() as standby:
        standby.follow(server)
        server.set("synchronous_standby_names", "*")
        with DevStore(tmp_path, spec(3), "--postgres", with_failover(server, standby)) as store:
            traffic = Traffic(store, cold_mib=4)
            with traffic.running(store_gets_killed=True):
                server.stop()
                standby.sql("SELECT pg_promote()")
                store.client().put_object(Bucket=traffic.bucket, Key="after", Body=b"failover")
            assert read(store.client(), traffic.bucket, "after") == b"failover"
            store.client().delete_object(Bucket=traffic.bucket, Key="after")
            store.await_ready(3)
            traffic.verify()
            assert "asynchronous" not in store.log()


def test_a_switchover_to_an_asynchronous_standby_that_has_everything_does_not_halt_the_store(server, tmp_path):
    with Postgres() as standby:
        standby.follow(server)
        store = DevStore(tmp_path, spec(3), "--postgres", with_failover(server, standby))
        with store:
            traffic = Traffic(store, cold_mib=1)
            with traffic.running(store_gets_killed=True):
                server.shut_down()
                standby.sql("SELECT pg_promote()")
                # The agents take turns, and each checks the catalog after a write.
                for _ in range(3):
                    store.client().put_object(Bucket=traffic.bucket, Key="after", Body=b"switchover")
            store.client().delete_object(Bucket=traffic.bucket, Key="after")
            store.await_ready(3)
            traffic.verify()
        # An agent that had found a rollback would have noted that on its volume.
        with store:
            store.await_ready(3)
        assert "rolled back" not in store.log()


def test_a_standby_that_lacks_only_the_last_write_halts_the_store_until_that_is_accepted(server, tmp_path, monkeypatch):
    with Postgres() as standby:
        standby.follow(server)
        monkeypatch.setenv("ELASTICSTORE_POSTGRES", with_failover(server, standby))
        with DevStore(tmp_path, spec(3)) as store:
            assert "replication is asynchronous" in store.log()
            traffic = Traffic(store, cold_mib=4, busy=False)
            refuse_marks(server, store)
            await_replay(server, standby)
            standby.stop()
            store.client().put_object(Bucket=traffic.bucket, Key="forgotten", Body=bytes(MIB))
            kept = files(store)
            server.stop()
            standby.start()
            standby.sql("SELECT pg_promote()")
            until("the agents to halt", lambda: "rolled back" in store.log())
            store.stop(signal.SIGKILL)
            assert "elasticstore recover" in refusal(store)
            assert files(store) == kept

            standby.sql("DROP FUNCTION refuse CASCADE")
            told = json.loads(store.cli("recover", "--accept-loss", "-o", "json").stdout)
            assert (told["recovered"], told["droppedKeys"]) == (True, [])
            store.start()
            store.await_ready(3)
            traffic.verify()


def test_a_wrong_uri_or_missing_right_is_named_and_a_lost_schema_is_restored(server, tmp_path, monkeypatch):
    with DevStore(tmp_path, spec(3), "--postgres", server.uri()) as store:
        traffic = Traffic(store, cold_mib=2, busy=False)
        store.cli("backup", "-f", tmp_path / "backup")
    server.sql(f"CREATE USER guest PASSWORD '{PASSWORD}'")
    assert "ELASTICSTORE_POSTGRES" in refusal(store)
    for uri, cause in [
        (server.uri(password="wrong"), "check the user and the password"),
        (server.uri(database="other"), "create it, or correct the URI"),
        (server.uri(user="guest"), "must own the store's schema"),
        (f"{server.uri()}?sslmode=require", "turn TLS on"),
        (f"{server.uri()}?options=-cdefault_transaction_isolation%3Dserializable", "READ COMMITTED"),
    ]:
        assert cause in refusal(store, "--postgres", uri)

    monkeypatch.setenv("ELASTICSTORE_POSTGRES", server.uri())
    restore = ["restore", "-f", tmp_path / "backup", "--accept-loss"]
    server.sql(complaint(store.cli(*restore, check=False)).partition("first run ")[2])
    assert "elasticstore restore" in refusal(store)
    store.cli(*restore)
    with store:
        store.await_ready(3)
        traffic.verify()


def test_the_servers_certificate_is_verified(server, tmp_path, monkeypatch):
    certificate, key = server.folder / "data/server.crt", server.folder / "data/server.key"
    self_signed(certificate, key, "subjectAltName=IP:127.0.0.1", "basicConstraints=CA:FALSE")
    server.give(key)
    server.set("ssl", "on")
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    uri = server.uri().replace(f":{PASSWORD}", "")
    with DevStore(tmp_path, spec(3), "--postgres", f"{uri}?sslrootcert={certificate}") as store:
        assert (
            server.sql("SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'app'")
            == "t"
        )
    by_another_name = uri.replace("127.0.0.1", "localhost")
    for wrong in f"{uri}?sslmode=require", f"{by_another_name}?sslrootcert={certificate}":
        assert "a host that its certificate lists" in refusal(store, "--postgres", wrong)


def test_a_host_that_takes_connections_and_says_nothing_is_passed_over(server, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        uri = server.uri().replace("@", f"@127.0.0.1:{silent.getsockname()[1]},")
        with DevStore(tmp_path, spec(3), "--postgres", uri) as store:
            Traffic(store, cold_mib=1, busy=False).verify()
