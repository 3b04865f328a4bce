"""One store gets new keys and a new CA, and then loses most of its etcd, and all of it."""

import json
import os
import secrets
import signal
import ssl
import time
import urllib.request
from datetime import UTC, datetime

import pytest
from botocore.exceptions import ClientError

from harness import faults
from harness.cluster import ClusterStore
from harness.store import spec
from harness.traffic import Traffic
from harness.wait import until

FIRST, SECOND = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], ["SECOND_ACCESS_KEY_ID", "SECOND_SECRET_ACCESS_KEY"]


@pytest.fixture(scope="module")
def traffic(namespace):
    with ClusterStore(namespace, "keep", spec(3, "256Mi", "Memory", repair={"backupInterval": "5s"})) as store:
        yield Traffic(store, cold_mib=8)


def hurry_kubelets(store):
    """A kubelet refreshes a pod's Secrets once a minute, or when the pod changes."""
    store.namespace.kubectl("annotate", "pods", "--overwrite", "-l", store.selector("storage"), f"at={time.time()}")


def opened_by(store, keys):
    """How many of the pods take these keys."""
    hurry_kubelets(store)
    count = 0
    for pod in store.owned("pods", "storage").values():
        door = ClusterStore(store.namespace, store.name, {})
        door.endpoint, (door.access_key, door.secret_key) = f"http://{pod['status']['podIP']}:9000", keys
        try:
            count += "Buckets" in door.client().list_buckets()
        except ClientError as error:
            if error.response["Error"]["Code"] != "InvalidAccessKeyId":
                raise
    return count


def test_the_keys_and_the_ca_are_replaced_and_no_client_notices(traffic):
    store, pods = traffic.store, traffic.store.uids("pods")
    old, new = [store.access_key, store.secret_key], [secrets.token_hex(10), secrets.token_hex(20)]
    old_ca = store.secret("keep-ca")["tls.crt"]

    def etcd_generation():
        return store.namespace.get("statefulset", "keep-etcd")["metadata"]["generation"]

    # Each of the three stages restarts etcd, some seconds after its event.
    last_generation = etcd_generation() + 3

    def set_keys(first, second):
        fields = dict(zip(FIRST + SECOND, first + second, strict=True))
        store.namespace.kubectl("patch", "secret", "keep-s3", "-p", json.dumps({"stringData": fields}))

    def trusted():
        hurry_kubelets(store)
        return {store.secret(name)["ca.crt"] for name in ("keep-tls", "keep-etcd-tls")}

    with traffic.running():
        store.namespace.kubectl("delete", "secret", "keep-ca")
        set_keys(new, old)
        until("the new keys to work", lambda: opened_by(store, new) == 3, pause=2)
        until("the old CA to go", trusted, lambda seen: not any(old_ca in each for each in seen), pause=3)
        store.await_event("CertificatesRotating", "no longer")
        until("etcd's last restart to begin", etcd_generation, last_generation.__eq__, pause=1)
        hurry_kubelets(store)
        store.namespace.kubectl("rollout", "status", "statefulset/keep-etcd")
    assert trusted() == {store.secret("keep-ca")["tls.crt"]}

    set_keys(new, ["", ""])
    until("the old keys to fail", lambda: opened_by(store, old) == 0, pause=2)
    store.access_key, store.secret_key = new
    traffic.verify()
    assert store.uids("pods") == pods
    assert not any(store.has_restarted(name) for name in pods)


def test_no_secret_reaches_a_log_an_event_or_the_status(operator, traffic):
    store = traffic.store
    shown = store.namespace.kubectl("get", "es,events,pods,statefulsets", "-o", "json").stdout
    for namespace in (store.namespace, operator.namespace):
        shown += namespace.kubectl("logs", "--tail=-1", "-l", "app.kubernetes.io/name=elasticstore").stdout
    keys = [store.secret(f"keep-{name}")["tls.key"].split("\n")[1] for name in ("ca", "tls", "etcd-tls")]
    assert "joined the store" in shown
    assert [secret for secret in [store.secret_key, *keys] if secret in shown] == []


def test_only_the_probes_answer_without_credentials(traffic):
    anyone = urllib.request.HTTPSHandler(context=ssl._create_unverified_context())
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), anyone)

    def status(url):
        try:
            with opener.open(url) as reply:
                return reply.status
        except OSError as error:
            return getattr(error, "code", None)

    agent, etcd = (traffic.store.namespace.get("pod", name)["status"]["podIP"] for name in ("keep-0", "keep-etcd-0"))
    expected = {
        f"http://{agent}:8080/readyz": 200,
        f"http://{agent}:9000/": 403,
        f"http://{agent}:9000/{traffic.bucket}": 403,
        f"https://{agent}:7000/": None,
        f"https://{etcd}:2379/version": None,
        f"https://{etcd}:2380/members": None,
        f"http://{etcd}:8080/v3/kv/range": 404,
    }
    assert {url: status(url) for url in expected} == expected


def test_the_store_carries_on_from_the_last_member_of_its_etcd(traffic):
    store = traffic.store
    assert "no agent has found" in store.cli("recover").stdout
    members, claims = store.owned("pods", "catalog"), store.uids("persistentvolumeclaims", "catalog")

    # A frozen member does not answer, and the kubelet does not start it again. It kills them once their pods are gone.
    for name in ("keep-etcd-0", "keep-etcd-1"):
        os.kill(faults.process(members[name]), signal.SIGSTOP)
    until("the quorum to be lost", lambda: "keep-etcd-2 has the catalog" in store.cli("recover", check=False).stdout)
    assert store.uids("persistentvolumeclaims", "catalog") == claims
    until("all members to be unready", lambda: not any(map(store.is_ready, store.owned("pods", "catalog").values())))
    assert "with all that keep-etcd-2 held" in store.cli("recover", "--accept-loss").stdout

    now = store.uids("persistentvolumeclaims", "catalog")
    assert [name for name in claims if now.get(name) == claims[name]] == ["catalog-keep-etcd-2"]
    store.namespace.kubectl("rollout", "status", "statefulset/keep-etcd")
    store.await_condition("Ready")
    store.await_route()
    traffic.verify()


def test_a_memory_store_is_restored_after_all_of_its_etcd_is_lost(traffic, tmp_path):
    store, kubectl, since = traffic.store, traffic.store.namespace.kubectl, datetime.now(UTC)

    def last_backup():
        return datetime.fromisoformat(json.loads(store.cli("fsck", "-o", "json").stdout)["lastBackup"])

    until("a new backup", last_backup, since.__lt__, pause=2)
    assert "saved" in store.cli("backup", "-f", tmp_path / "backup").stdout
    pods = store.uids("pods")

    # As the manual has it.
    store.change({"paused": True})
    until("the pause", store.reported, lambda status: status["phase"] == "Paused")
    kubectl("delete", "statefulset", "keep-etcd", "--cascade=foreground")
    kubectl("delete", "configmap,persistentvolumeclaims", "-l", store.selector("catalog"))
    store.change({"paused": False})
    assert "elasticstore restore" in store.await_condition("Stalled")["message"]
    until("all pods to wait", lambda: store.cli("restore", check=False).stdout.startswith("would restore"), pause=2)
    assert "\n0 objects are left out" in store.cli("restore", "--accept-loss").stdout

    store.await_condition("Ready")
    assert store.uids("pods") == pods
    store.await_route()
    traffic.verify()
