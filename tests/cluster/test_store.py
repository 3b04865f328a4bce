"""The life of one small store, which has Secrets of the user's own and two copies of each block."""

import json
import secrets

import pytest

from harness.checks import AT_REST, assert_even, assert_says_it_does_not_fit, assert_size
from harness.cluster import ClusterStore
from harness.operator import summary
from harness.program import ROOT, complaint, run, self_signed
from harness.store import spec
from harness.traffic import Traffic
from harness.wait import until


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return tmp_path_factory.mktemp("authority") / "ca.crt"


@pytest.fixture(scope="module")
def traffic(namespace, authority):
    key = authority.with_suffix(".key")
    self_signed(authority, key, "keyUsage=keyCertSign")
    keys = [f"--from-literal={name}={secrets.token_hex(10)}" for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")]
    namespace.kubectl("delete", "secret", "my-ca", "my-keys", "--ignore-not-found")
    namespace.kubectl("create", "secret", "tls", "my-ca", f"--cert={authority}", f"--key={key}")
    namespace.kubectl("create", "secret", "generic", "my-keys", *keys)
    wanted = spec(4, "128Mi", replicationFactor=2, tls={"caSecret": "my-ca"}, s3={"credentialsSecret": "my-keys"})
    with ClusterStore(namespace, "small", wanted) as store:
        # More than one pod holds, so more than two do with two copies.
        yield Traffic(store, cold_mib=128, busy=False)


@pytest.fixture
def store(traffic):
    traffic.store.scale(4)
    traffic.store.await_condition("Ready")
    return traffic.store


def test_it_uses_the_named_secrets(store, authority):
    assert store.access_key == store.secret("my-keys")["AWS_ACCESS_KEY_ID"]
    assert len(store.client().list_buckets()["Buckets"]) == 1
    for name in ["small-tls"] + ["small-etcd-tls"] * bool(store.etcd_members):
        run("openssl", "verify", "-CAfile", authority, stdin=store.secret(name)["tls.crt"])
    assert "small-ca" not in store.namespace.items("secrets")


def test_selector_and_disruption_budgets_cover_the_right_pods(store):
    scale = store.namespace.get("es", store.name, "--subresource=scale")
    assert (scale["spec"]["replicas"], scale["status"]["replicas"]) == (4, 4)
    assert list(store.namespace.items("pods", "-l", scale["status"]["selector"])) == [f"small-{i}" for i in range(4)]

    def budgets():
        found = store.owned("poddisruptionbudgets").items()
        return {name: (each["status"]["currentHealthy"], each["status"]["disruptionsAllowed"]) for name, each in found}

    expected = {"small": (4, 1)} | ({"small-etcd": (3, 1)} if store.etcd_members else {})
    until("the budgets to count their pods", budgets, expected.__eq__)


@pytest.mark.alone
def test_an_idle_operator_writes_only_its_lease(operator, store):
    until("its objects to be counted", store.reported, lambda status: status.get("objects") == "128", pause=1)
    until("its bucket to be counted", store.reported, lambda now: now.get("buckets", [{}])[0].get("objects") == 128, 1)
    start = len(operator.requests())

    def writes():
        return [summary(each) for each in operator.requests()[start:] if each["verb"] not in ("get", "list", "watch")]

    # Makes it look at the store again, though nothing that matters has changed.
    store.namespace.kubectl("annotate", "es", store.name, "--overwrite", f"example.com/poke={start}")
    seen = until("some renewals of the lease", writes, lambda seen: seen.count("patch leases") >= 3, pause=1)
    assert set(seen) == {"patch leases"}


def test_the_floor_holds_for_an_edit_and_for_scale(store):
    edit = ["patch", "es", store.name, "--type=merge", "-p", '{"spec": {"replicas": 1}}']
    for command in (edit, ["scale", "es", store.name, "--replicas=1"]):
        assert "cannot hold 2 copies" in complaint(store.namespace.kubectl(*command, check=False))
    assert "cannot hold 2 copies" in complaint(store.cli("scale", "--replicas", 1, "--wait", check=False))
    assert store.namespace.get("es", store.name)["spec"]["replicas"] == 4


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"storage": {"medium": "Memory", "size": "128Mi"}}, "spec.storage.medium"),
        ({"catalog": {"size": "1Gi", "storageClassName": "network"}}, "spec.catalog"),
    ],
)
def test_the_medium_and_the_catalogs_class_cannot_be_edited(store, change, field):
    patch = ["--type=merge", "-p", json.dumps({"spec": change}), "--dry-run=server"]
    edited = store.namespace.kubectl("patch", "es", store.name, *patch, check=False)
    assert field in complaint(edited)


def test_it_is_not_stopped_while_its_claims_are_tied_to_nodes_that_may_go(store):
    pods = store.uids("pods")
    assert "nodesStay" in complaint(store.cli("scale", "--replicas", 0, "--dry-run", check=False))
    assert "nodesStay" in complaint(store.cli("scale", "--replicas", 0, "--wait", check=False))
    assert (store.reported()["phase"], store.uids("pods")) == ("Refused", pods)


def test_the_api_server_accepts_the_examples(namespace):
    accepted = namespace.kubectl("apply", "--dry-run=server", "--validate=strict", "-f", ROOT / "examples")
    assert accepted.stdout.count("created") == len(list(ROOT.glob("examples/*.yaml")))


def test_o6_a_shrink_that_does_not_fit_is_refused_before_anything_moves(store):
    used, pods = store.used(), store.uids("pods")
    store.scale(2)
    status = store.await_condition("Stalled")
    assert status["phase"] == "Refused"
    assert_says_it_does_not_fit(status["message"])
    assert_says_it_does_not_fit(store.await_event("RescaleRefused", ""))
    assert_says_it_does_not_fit(complaint(store.cli("scale", "--replicas", 2, "--wait", check=False)))
    assert (store.used(), store.uids("pods")) == (used, pods)

    store.scale(4)
    store.await_condition("Ready")
    assert {pod["state"] for pod in assert_size(store, 4)["pods"]} == {"Active"}


def test_o8_a_grow_waits_for_a_terminating_claim_and_gets_a_fresh_one(store):
    def hold(finalizer):
        patch = json.dumps({"metadata": finalizer})
        store.namespace.kubectl("patch", "persistentvolumeclaim", "data-small-3", "-p", patch)

    old = store.uids("persistentvolumeclaims")["data-small-3"]
    hold({"finalizers": ["example.com/slow"]})
    try:
        store.cli("scale", "--replicas", 3)
        until(
            "the claim's deletion",
            lambda: store.namespace.get("pvc", "data-small-3")["metadata"].get("deletionTimestamp"),
        )
        store.scale(4)
        until("the grow to wait", store.reported, lambda status: "and its claim to go" in status["message"])
        assert store.namespace.get("statefulset", store.name)["spec"]["replicas"] == 3
    finally:
        hold({"$deleteFromPrimitiveList/finalizers": ["example.com/slow"]})
    store.await_condition("Ready")
    assert store.uids("persistentvolumeclaims")["data-small-3"] != old


def test_o12_an_autoscaler_that_copies_the_status_back_does_not_undo_a_shrink(store):
    store.change({"rescale": {"bandwidthLimit": "2Mi"}})
    store.scale(3)
    store.await_moving(3)

    def copy_back():
        """What an HPA does whose metric is within its tolerance."""
        pods = store.namespace.get("es", store.name, "--subresource=scale")["status"]["replicas"]
        store.scale(pods)
        return pods, store.reported()["phase"]

    assert [copy_back() for _ in range(3)] == [(3, "Shrinking")] * 3
    store.change({"rescale": {"bandwidthLimit": None}})
    until("the shrink to end", copy_back, (3, "Ready").__eq__)


def test_o3_a_second_shrink_drains_the_same_ordinal_in_full(store, traffic):
    for _ in range(2):
        store.cli("scale", "--replicas", 5, "--wait")
        assert_even(store, AT_REST)
        held = store.used()[4]
        store.cli("scale", "--replicas", 4, "--wait")
        assert assert_size(store, 4)["lastRescale"]["bytesPlanned"] == held
    assert "Ready" in store.cli("status").stdout
    findings = json.loads(store.cli("fsck", "-o", "json").stdout)
    assert (findings["objects"], findings["goodCopies"]) == (128, 2 * findings["blocks"])
    traffic.verify()


def test_a_statefulset_that_is_deleted_without_its_pods_is_made_again_around_them(store):
    until("released pods to go", lambda: len(store.uids("pods")) == 4)
    pods, old = store.uids("pods"), store.uids("statefulsets")
    store.namespace.kubectl("delete", "statefulset", store.name, "--cascade=orphan")

    def has_adopted(sets):
        return any(each["metadata"]["uid"] not in old.values() and each["status"]["replicas"] for each in sets.values())

    made = until("a new StatefulSet", lambda: store.owned("statefulsets", "storage"), has_adopted)[store.name]
    assert made["spec"]["replicas"] == 4
    assert store.uids("pods") == pods
    assert not any("deletionTimestamp" in pod["metadata"] for pod in store.owned("pods").values())


def test_deleting_it_keeps_the_claims_and_applying_it_again_brings_the_data_back(store, traffic):
    until("released claims to go", lambda: len(store.uids("persistentvolumeclaims")) == 4)
    claims = store.uids("persistentvolumeclaims", None)
    assert len(claims) == 4 + store.etcd_members
    store.delete()
    assert store.uids("persistentvolumeclaims", None) == claims

    store.create()
    assert store.uids("persistentvolumeclaims", None) == claims
    traffic.verify()
