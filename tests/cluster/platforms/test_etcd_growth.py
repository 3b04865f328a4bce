"""A larger `spec.catalog.size` on a store in use."""

from harness.cluster import ClusterStore
from harness.program import complaint, fetch
from harness.store import MIB, condition, manifest, spec
from harness.traffic import Traffic
from harness.wait import until


def quotas(store):
    """In MiB, of the members that serve."""
    commands = [
        pod["spec"]["containers"][0]["command"]
        for pod in store.owned("pods", "catalog").values()
        if store.is_ready(pod)
    ]
    flags = [flag for command in commands for flag in command if flag.startswith("--quota-backend-bytes=")]
    return [int(flag.partition("=")[2]) // MIB for flag in flags]


def capacities(store):
    return [claim["status"]["capacity"]["storage"] for claim in store.owned("pvc", "catalog").values()]


def test_the_claims_are_expanded_and_then_the_quota_rises_one_member_at_a_time(namespace, operator):
    catalog = {"size": "1Gi", "storageClassName": "network"}
    # The claims of a memory store's etcd belong to its StatefulSet, which is made anew.
    with ClusterStore(namespace, "roomier", spec(2, "256Mi", "Memory", replicationFactor=2, catalog=catalog)) as store:
        traffic = Traffic(store, cold_mib=4)
        claims, pods = store.uids("pvc", "catalog"), store.uids("pods")

        def has_grown():
            seen = quotas(store)
            assert len(seen) >= 2
            assert 768 not in seen or capacities(store) == [str(2048 * MIB)] * 3
            return seen == [768] * 3

        with traffic.running():
            store.change({"catalog": {"size": "2Gi"}})
            until("every member to have the new quota", has_grown, pause=0.5)
        assert (store.uids("pvc", "catalog"), store.uids("pods")) == (claims, pods)
        assert not condition(store.await_condition("Ready"), "CatalogNotGrown")
        assert "cannot be lowered" in complaint(namespace.apply(manifest(store.name, store.spec), check=False))
        leader = operator.namespace.get("pod", operator.leader())["status"]["podIP"]
        cap = f'catalog_limit_bytes{{namespace="{namespace.name}",store="roomier"}} {576 * MIB}'
        until("the cap to follow", lambda: cap in fetch(f"http://{leader}:8080/metrics"), pause=1)
        traffic.verify()


def test_a_class_that_cannot_expand_is_named_and_new_members_get_the_size(namespace):
    wanted = spec(1, "128Mi", replicationFactor=1, repair={"gracePeriod": "15s"})
    with ClusterStore(namespace, "cramped", wanted) as store:
        traffic = Traffic(store, cold_mib=4, busy=False)
        members = store.uids("pods", "catalog")
        store.change({"catalog": {"size": "2Gi"}})
        status = store.await_condition("CatalogNotGrown")
        assert (condition(status, "CatalogNotGrown")["reason"], status["phase"]) == ("CannotExpand", "Ready")
        assert "the class local-nvme" in status["message"]
        assert (quotas(store), store.uids("pods", "catalog")) == ([256] * 3, members)

        for number, member in enumerate(members, 1):
            assert quotas(store) == [256] * 3
            namespace.kubectl("delete", "--wait=false", f"pvc/catalog-{member}", f"pod/{member}")

            def is_back(number=number):
                claims = store.owned("pvc", "catalog").values()
                grown = [claim for claim in claims if claim["status"].get("capacity") == {"storage": "2Gi"}]
                return len(grown) == number and len(quotas(store)) == 3

            until(f"{member} to be back on a larger claim", is_back, pause=1)
        until("the quota to rise", lambda: quotas(store), ([768] * 3).__eq__, pause=1)
        traffic.verify()
