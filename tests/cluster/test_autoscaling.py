"""The real HPA controller drives a store by the examples, while a real Prometheus watches."""

import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import yaml

from harness.checks import assert_size
from harness.cluster import ClusterStore
from harness.hpa import hpa
from harness.observer import Observer
from harness.operator import CHART
from harness.program import ROOT, fetch, run
from harness.prometheus import WINDOW, adapter, program, prometheus
from harness.store import MIB, condition, spec
from harness.traffic import Traffic
from harness.wait import until


@pytest.fixture(scope="module")
def traffic(namespace):
    # Three pods hold the data well, and two do not.
    wanted = spec(3, "128Mi", "Memory", replicationFactor=2, pod={"resources": {"requests": {"cpu": "30m"}}})
    with ClusterStore(namespace, "auto", wanted) as store:
        yield Traffic(store, cold_mib=16)


@contextmanager
def reading(store, bucket, key):
    stop = threading.Event()

    def read():
        s3 = store.client()
        while not stop.is_set():
            s3.get_object(Bucket=bucket, Key=key)["Body"].read()

    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read) for _ in range(4)]
        try:
            yield
        finally:
            stop.set()
    for reader in readers:
        reader.result()


def test_the_alerts_fire_when_they_should_and_each_has_its_runbook_entry():
    run(program("promtool"), "test", "rules", ROOT / "tests/data/alerts_test.yaml")
    groups = yaml.safe_load((CHART / "monitoring/alerts.yaml").read_text())["groups"]
    alerts = [rule for group in groups for rule in group["rules"] if "alert" in rule]
    assert alerts
    for alert in alerts:
        assert alert["annotations"]["runbook_url"] == f"docs/runbook.md#{alert['alert'].lower()}"
        assert f"# {alert['alert']}\n" in (ROOT / "docs/runbook.md").read_text()


@pytest.mark.parametrize("confined", ["true", "false"])
def test_the_chart_installs_the_alerts_with_their_links_and_the_dashboard(confined, tmp_path):
    values = "monitoring.alerts=true,monitoring.dashboard=true,monitoring.runbookBaseUrl=https://example.com/store/"
    rendered = run("helm", "template", CHART, "--namespace=team", f"--set={values},singleNamespace={confined}").stdout
    objects = {each["kind"]: each for each in yaml.safe_load_all(rendered) if each}
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(objects["PrometheusRule"]["spec"]))
    run(program("promtool"), "check", "rules", tmp_path / "rules.yaml")
    for rule in objects["PrometheusRule"]["spec"]["groups"][0]["rules"]:
        selectors = re.findall(r"elasticstore_[a-z_]+(\{namespace=\"team\")?", rule["expr"])
        assert {*map(bool, selectors)} == {confined == "true" or "operator_leader" in rule["expr"]}, rule["expr"]
        assert "alert" not in rule or rule["annotations"]["runbook_url"].startswith("https://example.com/store/docs/")
    dashboard = json.loads(objects["ConfigMap"]["data"]["elasticstore.json"])
    assert dashboard == json.loads((CHART / "monitoring/dashboard.json").read_text())


def test_processor_load_grows_it_and_its_end_shrinks_it_as_far_as_is_safe(traffic):
    store, s3, ballast = traffic.store, traffic.store.client(), {"Bucket": "ballast", "Key": "it"}
    s3.create_bucket(Bucket="ballast")
    s3.put_object(**ballast, Body=bytes(90 * MIB))
    with hpa(store, "cpu", 2, 4):
        with reading(store, *ballast.values()):
            store.await_ready(4)
        status = until(
            "the store to be held at three pods",
            store.reported,
            lambda status: status["phase"] == "Ready" and condition(status, "ScalingLimited"),
        )
        assert status["replicas"] == 3
        assert "2 pods are asked for, but the store keeps 3" in status["message"]
        assert "over 90%" in store.await_event("ShrinkLimited", "keeps 3")
        s3.delete_object(**ballast)
        store.await_ready(2)
    traffic.verify()


def assert_monitored(server, store, operator):
    dashboard = json.loads((CHART / "monitoring/dashboard.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", [])]
    assert len(queries) > 15
    for variable, value in {
        "$namespace": store.namespace.name,
        "$store": store.name,
        "$__rate_interval": WINDOW,
    }.items():
        queries = [query.replace(variable, value) for query in queries]
    until("every query to have data", lambda: [query for query in queries if not server.seen(query)], [].__eq__, 2)

    planned = store.reported()["lastRescale"]["bytesPlanned"]
    assert planned in server.seen("elasticstore_rescale_planned_bytes")
    assert max(server.seen('sum(elasticstore_moved_bytes_total{direction="received"})')) > planned / 2
    assert max(server.seen('elasticstore_blocks{copies="2"}')) > 16
    assert set(server.seen('elasticstore_online_blocks{copies="0"}')) == {0}
    assert server.seen('ALERTS{alertstate="firing"}') == []
    leader = operator.leader()
    for pod in (operator.namespace.get("pod", leader), store.namespace.get("pod", f"{store.name}-0")):
        run(program("promtool"), "check", "metrics", stdin=fetch(f"http://{pod['status']['podIP']}:8080/metrics"))
    lines = [json.loads(line) for line in operator.namespace.kubectl("logs", leader).stdout.splitlines()]
    spans = [[span["name"] for span in line["spans"]] for line in lines if line["message"] == "moving blocks"]
    assert ["store", "reconcile", "rescale"] in spans


@pytest.mark.alone
def test_o12_a_target_on_our_own_metrics_that_flaps_in_mid_migration_loses_nothing(traffic, operator, tmp_path):
    store = traffic.store
    store.change({"replicas": 3, "rescale": {"bandwidthLimit": "1Mi"}})
    store.await_condition("Ready")
    with prometheus(tmp_path) as server, adapter(server, store.namespace, tmp_path):
        with hpa(store, "throughput", 3, 5) as body, Observer(store, tmp_path) as observer:

            def aim(rate):
                body["spec"]["metrics"][0]["pods"]["target"]["averageValue"] = rate
                store.namespace.apply(body)

            with traffic.running():
                aim("10Ki")
                store.await_ready(5)
                # So slow that each change comes in mid-migration.
                store.change({"rescale": {"bandwidthLimit": "64Ki"}})
                for rate, pods in [("100Gi", 3), ("10Ki", 5), ("100Gi", 3)]:
                    aim(rate)
                    until(f"a rescale to {pods}", store.reported, lambda now, to=pods: now["replicas"] == to)
                    if pods == 3:
                        store.await_moving(pods)
                aim("10Ki")
                store.change({"rescale": {"bandwidthLimit": "1Mi"}})
                store.await_ready(5)
            store.await_ready(3)
            until("the released pods to go", lambda: len(store.uids("pods")) == 3)
        assert observer.objections == {}
        assert_monitored(server, store, operator)
    assert_size(store, 3)
    traffic.verify()


def test_its_own_autoscaler_stands_down_beside_an_hpa_and_acts_once_that_has_gone(traffic):
    store = traffic.store
    store.change({"replicas": 3, "rescale": {"bandwidthLimit": None}})
    with hpa(store, "cpu", 3, 3):
        schedule = [{"at": "00:00", "minReplicas": 4}]
        store.change({"autoscaling": {"minReplicas": 3, "maxReplicas": 5, "schedule": schedule}})
        store.await_condition("AutoscalerConflict")
        assert "remove one" in store.await_event("AutoscalerConflict", "HorizontalPodAutoscaler scratch")
        assert store.namespace.get("es", store.name)["spec"]["replicas"] == 3
    store.await_event("Autoscaled", "3 → 4 pods: the schedule asks for 4 pods; growing takes about")
    store.await_ready(4)
    assert not condition(store.reported(), "AutoscalerConflict")
