"""HTTPS from a Secret, buckets in host names, and clients that are slow or many."""

import socket
from contextlib import suppress

import pytest
from s3 import crowd
from s3.common import read, refused
from s3.wire import Wire

from harness.cluster import ClusterStore
from harness.program import self_signed
from harness.store import KIB, MIB, spec
from harness.wait import until


def test_a_store_serves_https_for_its_domain(namespace, tmp_path, monkeypatch):
    service, certificate, key = f"secure.{namespace.name}.svc", tmp_path / "tls.crt", tmp_path / "tls.key"
    self_signed(certificate, key, f"subjectAltName=DNS:{service},DNS:*.{service}")
    namespace.kubectl("delete", "secret", "my-certificate", "--ignore-not-found")
    namespace.kubectl("create", "secret", "tls", "my-certificate", f"--cert={certificate}", f"--key={key}")
    s3 = {"tlsSecret": "my-certificate", "domain": service}
    store = ClusterStore(namespace, "secure", spec(1, "64Mi", "Memory", replicationFactor=1, s3=s3))
    store.authority = certificate
    with store:
        assert store.endpoint == f"https://{service}:9000"
        resolve = socket.getaddrinfo
        monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest: resolve(service, *rest))
        by_host = store.client(s3={"addressing_style": "virtual"})
        by_host.create_bucket(Bucket="data")
        by_host.put_object(Bucket="data", Key="k", Body=b"body")
        assert store.client().get_object(Bucket="data", Key="k")["Body"].read() == b"body"


def test_a_slow_download_through_a_released_pod_does_not_hold_up_a_grow(namespace):
    with ClusterStore(namespace, "regrown", spec(2, "128Mi", "Memory", replicationFactor=1)) as store:
        pod = namespace.get("pod", "regrown-1")
        store.endpoint = f"http://{pod['status']['podIP']}:9000"
        client = store.client()
        client.create_bucket(Bucket="data")
        client.put_object(Bucket="data", Key="k", Body=bytes(64 * MIB))
        wire = Wire(store)
        with crowd.connections(wire, 1) as (download,):
            assert crowd.ask_all([download], crowd.head(wire, "GET", "/data/k")) == {200: 1}
            download.setblocking(False)
            store.cli("scale", "--replicas", 1, "--wait")
            until(
                "the pod to be stopping", lambda: namespace.get("pod", "regrown-1")["metadata"].get("deletionTimestamp")
            )
            store.scale(2)

            def is_gone():
                # At this pace the download never stalls, and takes longer than the test would wait.
                with suppress(BlockingIOError, ConnectionError):
                    download.recv(32 * KIB)
                return pod["metadata"]["uid"] not in store.uids("pods").values()

            until("the released pod to go", is_gone)
        store.await_condition("Ready")


@pytest.mark.alone
def test_no_crowd_gets_a_pod_of_a_full_memory_store_killed(namespace):
    with ClusterStore(namespace, "crowded", spec(2, "64Mi", "Memory", replicationFactor=2)) as store:
        pod = namespace.get("pod", "crowded-0")
        assert pod["spec"]["containers"][0]["resources"]["limits"]["memory"] in ("320Mi", str(320 * MIB))
        store.endpoint = f"http://{pod['status']['podIP']}:9000"
        client, wire = store.client(), Wire(store)
        client.create_bucket(Bucket="data")
        with refused("InsufficientStorage"):
            for number in range(17):
                client.put_object(Bucket="data", Key=str(number), Body=bytes(4 * MIB))

        with crowd.stalled_downloads(wire, "/data/0") as statuses:
            assert statuses == {200: 1000}
            assert read(client, "data", "1") == bytes(4 * MIB)
        with crowd.kept_connections(wire, "data") as statuses:
            assert statuses == {200: 10_000}
        with crowd.slow_uploads(wire, "data"):
            assert crowd.long_completions(wire, "data") == {400: 6}
            for signed in False, True:
                assert set(crowd.one_chunk_puts(wire, "data", signed)) <= {crowd.RESET, 503, 507}

        # A pod that had been killed would have restarted by the time that it serves this.
        assert read(store.client(), "data", "2") == bytes(4 * MIB)
        pods = store.owned("pods", "storage").values()
        assert [pod["status"]["containerStatuses"][0]["restartCount"] for pod in pods] == [0, 0]
