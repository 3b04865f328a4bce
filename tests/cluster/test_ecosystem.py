"""The store among the tools around it: the API server's rules, kubectl, Helm and a plain manifest."""

import json
import os
import subprocess

import pytest
import yaml

from harness.cluster import ClusterStore
from harness.kube import Namespace
from harness.operator import CHART
from harness.program import BINARY, ROOT, complaint, elasticstore, run
from harness.store import manifest, spec
from harness.teams import Access
from harness.wait import until

AUTO = "autoscaling: {minReplicas: 3, maxReplicas: 9"
VALID = [
    "catalog: {postgres: {secret: db-app, caSecret: db-ca, restoreWindow: 168h}}",
    "replicas: 6.0",
    "replicas: 0",
    "maintenance: {onDrain: Restart, nodesStay: true}\npod: {terminationGracePeriodSeconds: 15}",
    "autoscaling: {minReplicas: 0, maxReplicas: 3}\ncatalog: {pod: {nodeSelector: {pool: steady}}}",
    "paused: yes",
    "rescale: {bandwidthLimit: 1_000_000, maxStepDuration: 1h30m}",
    "storage: {size: 1e9}",
    "storage: {size: 1Gi, blockSize: 4Mi}",
    "storage: {size: 1Ti, blockSize: 1Gi}",
    "balance: {}\nrescale: {reduceRedundancyTo: 3, deadline: 90s, weights: {}}",
    "balance: {threshold: 2.5}\nrescale: {weights: {load: 0, data: 0.5}, placement: Balanced}",
    "storage: {size: 1.5Gi, medium: Memory}\npod: {resources: {limits: {memory: 1792Mi, cpu: 2}}}",
    "pod: {labels: {team: 'no'}, tolerations: [{operator: Exists}], affinity: ~}",
    "layout: {kind: springfs, fullSize: 20}",
    "repair: {backupTo: {endpoint: 'https://s3.test:9000', remoteBucket: safe, prefix: a/b/, credentialsSecret: k}}",
    "layout: {kind: sierra, fullSize: 20, minSize: 3, gears: [3, 8, 20]}",
    "teams: [{namespace: ml, buckets: [a.b, 'ml-*', '*'], right: ReadWrite, maxQuota: 1Ti}]",
    AUTO + ", timeZone: Europe/Paris, schedule: [{at: 08:30, days: [Mon], minReplicas: 9}]}",
]
INVALID = [
    "replicas: '6'",
    "replicas: 2",
    "replicas: 1001",
    "replicas: 0\nstorage: {size: 1Gi, medium: Memory}",
    "storage: {size: 1Gi, medium: Memory}\nautoscaling: {minReplicas: 0, maxReplicas: 9}",
    "autoscaling: {minReplicas: 0, maxReplicas: 2}",
    "maintenance: {onDrain: restart}",
    "pod: {terminationGracePeriodSeconds: 14}",
    "catalog: {pod: {labels: {app.kubernetes.io/name: mine}}}",
    "replicationFactor: 8",
    "paused: 'true'",
    "storage: {size: 2GB}",
    "storage: {size: 1Gi, blockSize: 4M}",
    "storage: {size: 1Ti, blockSize: 2Gi}",
    "storage: {size: 500m}",
    "storage: {size: 1.5}",
    "storage: {size: 1Gi, medium: disk}",
    "storage: {size: 1Gi, medium: Memory, storageClassName: fast}",
    "storage: {size: 1Gi, medium: Memory}\npod: {resources: {limits: {memory: 1Gi}}}",
    "rescale: {maxStepDuration: 1d}",
    "rescale: {maxStepDuration: 5}",
    "rescale: {bandwithLimit: 1Gi}",
    "rescale: {reduceRedundancyTo: 0}",
    "rescale: {reduceRedundancyTo: 4}",
    "rescale: {deadline: 120}",
    "rescale: {weights: {load: 0, data: 0, duration: 0}}",
    "rescale: {weights: {}, placement: Random}",
    "repair: {backupTo: {endpoint: s3.test, remoteBucket: safe, credentialsSecret: k}}",
    "repair: {backupTo: {endpoint: 'https://s3.test', remoteBucket: safe, prefix: a/../b, credentialsSecret: k}}",
    "balance: {threshold: 100.5}",
    "balance: {maxConcurrentMoves: 0}",
    "layout: {kind: Rabbit, fullSize: 9}",
    "layout: {kind: rabbit, fullSize: 2}",
    "layout: {kind: rabbit, fullSize: 9, minSize: 2}",
    "layout: {kind: rabbit, fullSize: 9, minSize: 10}",
    "layout: {kind: rabbit, fullSize: 9, gears: []}",
    "layout: {kind: rabbit, fullSize: 9, gears: [2, 9]}",
    "layout: {kind: rabbit, fullSize: 9, gears: [3, 3, 9]}",
    "layout: {kind: rabbit, fullSize: 9, gears: [3, 8]}",
    "layout: {kind: rabbit, fullSize: 9, minSize: 4, gears: [3, 9]}",
    "layout: {kind: sierra, fullSize: 9, gears: [3, 9]}",
    "layout: {kind: rabbit, fullSize: 9}\nbalance: {}",
    "layout: {kind: rabbit, fullSize: 9}\nreplicationFactor: 1",
    "layout: {kind: rabbit, fullSize: 9}\nstorage: {size: 1Gi, medium: Memory}",
    "pod: {labels: {spot: no}}",
    "pod: {labels: {app.kubernetes.io/name: mine}}",
    "pod: {resources: {limits: {cpu: 0.5}}}",
    "pod: {topologySpreadConstraints: [{maxSkew: 1}]}",
    "catalog: {postgres: {}}",
    "catalog: {postgres: {secret: 'postgresql://app@db/app'}}",
    "catalog: {postgres: {secret: db-app, caSecret: ''}}",
    "catalog: {postgres: {secret: db-app, restoreWindow: 7d}}",
    "catalog: {external: {endpoints: ['http://etcd'], secret: it}}",
    "autoscaling: {minReplicas: 2, maxReplicas: 9}",
    "autoscaling: {minReplicas: 5, maxReplicas: 4}",
    "teams: [{namespace: '*', buckets: [data], right: ReadOnly}]",
    "teams: [{namespace: ml, buckets: [], right: ReadOnly}]",
    "teams: [{namespace: ml, buckets: ['*-logs'], right: ReadOnly}]",
    "teams: [{namespace: ml, buckets: [data], right: rw}]",
    "teams: [{namespace: ml, buckets: [data], right: ReadWrite, maxQuota: 5GB}]",
    AUTO + ", targetFillPercent: 95}",
    AUTO + ", timeZone: Europe/Pariss}",
    AUTO + ", timeZone: europe/paris}",
    AUTO + ", schedule: [{at: '8:30', minReplicas: 9}]}",
    AUTO + ", schedule: [{at: '08:30', minReplicas: 10}]}",
    AUTO + ", schedule: [{at: '08:30', days: [Monday], minReplicas: 9}]}",
]


def test_validate_and_the_api_server_agree(namespace):
    def verdicts(fields):
        needed = [line for line in ("replicas: 6", "storage: {size: 1Gi}") if f"\n{line[:8]}" not in f"\n{fields}"]
        text = yaml.safe_dump(manifest("it", {})).replace("spec: {}", "spec:")
        text += "".join(f"  {line}\n" for line in [*needed, *fields.splitlines()])
        server = namespace.kubectl("create", "--dry-run=server", "--validate=strict", "-f-", stdin=text, check=False)
        return server.returncode, run(BINARY, "validate", "-f", "-", stdin=text, check=False).returncode

    expected = dict.fromkeys(VALID, (0, 0)) | dict.fromkeys(INVALID, (1, 1))
    assert {fields: verdicts(fields) for fields in expected} == expected


def test_the_api_server_has_no_warning_about_the_definition(operator):
    flags = ["--server-side", "--force-conflicts", "--dry-run=server"]
    assert run("kubectl", "apply", *flags, "-f", ROOT / "crds").stderr == ""


def test_the_plain_manifest_is_the_chart_and_the_api_server_accepts_it(operator):
    file = ROOT / "examples/install/operator.yaml"
    assert file.read_text() == run(ROOT / "charts/manifest").stdout, f"run: charts/manifest >{file}"
    run("kubectl", "apply", "--dry-run=server", "--validate=strict", "-f", file)
    assert "logLevl" in complaint(run("helm", "template", CHART, "--set=logLevl=info", check=False))


@pytest.mark.parametrize(
    ("value", "limit"),
    [("limits.cpu=1", "2Gi"), ("limits.memory=3Gi", "3Gi"), ("requests.memory=4Gi", None)],
)
def test_the_operator_has_a_memory_limit_unless_its_memory_is_set(value, limit):
    objects = yaml.safe_load_all(run("helm", "template", CHART, f"--set=resources.{value}").stdout)
    [deployment] = [each for each in objects if each and each["kind"] == "Deployment"]
    [container] = deployment["spec"]["template"]["spec"]["containers"]
    assert container["resources"].get("limits", {}).get("memory") == limit


@pytest.mark.parametrize("flag", ["--api-versions=security.openshift.io/v1", "--set=omitPodUser=true"])
def test_on_openshift_no_pod_names_a_user(flag):
    assert "runAsUser" in run("helm", "template", CHART).stdout
    rendered = run("helm", "template", CHART, flag).stdout
    assert "runAsUser" not in rendered
    assert "--omit-pod-user" in rendered


POD = {
    "labels": {"team": "data"},
    "annotations": {"example.com/note": "$(kept) as {{text}}"},
    "priorityClassName": "system-cluster-critical",
    "imagePullSecrets": [{"name": "registry"}],
    "tolerations": [{"key": "storage", "operator": "Exists"}],
    "topologySpreadConstraints": [{"maxSkew": 1, "topologyKey": "rack", "whenUnsatisfiable": "ScheduleAnyway"}],
    "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [
        {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": ["node-2"]}]}
    ]}}},
}  # fmt: skip


def assert_customised(store):
    pod = store.namespace.get("pod", f"{store.name}-0")
    assert pod["spec"]["nodeName"] == "node-2"
    assert "podAntiAffinity" in pod["spec"]["affinity"]
    assert all(POD[part].items() <= pod["metadata"][part].items() for part in ("labels", "annotations"))
    assert POD["tolerations"][0] in pod["spec"]["tolerations"]
    assert pod["spec"]["topologySpreadConstraints"][0]["labelSelector"] == {"matchLabels": store.labels("storage")}
    for each in store.owned("pods").values():
        assert all(each["spec"][field] == POD[field] for field in ("priorityClassName", "imagePullSecrets"))


def assert_is_a_plugin(store, folder):
    (folder / "kubectl-elasticstore").symlink_to(BINARY)
    env = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "KUBECONFIG": os.devnull}

    def plugin(*words):
        flags = ["--kubeconfig", os.environ["KUBECONFIG"], "-n", store.namespace.name]
        return subprocess.run(["kubectl", "elasticstore", *flags, *words], env=env, capture_output=True, text=True)

    context = run("kubectl", "config", "current-context").stdout.strip()
    preview = plugin("scale", store.name, "--replicas=2", "--dry-run", "--context", context, "-o", "json")
    assert [pod["ordinal"] for pod in json.loads(preview.stdout)["pods"]] == [0, 1]
    assert "Usage: kubectl elasticstore status" in plugin("status", "--help").stdout
    assert [plugin("status", *words).returncode for words in (["other"], [store.name, "--context=other"])] == [3, 3]
    saved = store.namespace.kubectl("get", "es", "-o", "yaml", "--show-managed-fields").stdout
    assert "kind: ElasticStore" in run(BINARY, "validate", "-f", "-", stdin=saved).stdout


@pytest.fixture
def team(operator):
    """A namespace for an operator of its own, and so none for the whole cluster."""
    namespace = Namespace("elasticstore-team")
    namespace.create()
    with operator.stopped():
        yield namespace


@pytest.mark.alone
def test_a_release_for_one_namespace_is_installed_upgraded_and_uninstalled(team, namespace, tmp_path):
    def helm(*words):
        return run("helm", "--namespace", team.name, *words, "--wait", "--timeout=280s")

    values = "--set=image.tag=test,etcdImage=etcd:test,singleNamespace=true,networkPolicy.enabled=true"
    values += ",networkPolicy.egress=true"
    helm("install", "elasticstore", CHART, values)
    account = f"--as=system:serviceaccount:{team.name}:elasticstore-operator"
    allowed = [each.kubectl("auth", "can-i", "get", "secrets", account, check=False) for each in (team, namespace)]
    assert [answer.stdout.strip() for answer in allowed] == ["yes", "no"]
    assert len(team.items("networkpolicies")) == 2

    store = ClusterStore(team, "own", spec(1, "64Mi", "Memory", replicationFactor=1, pod=POD))
    (tmp_path / "app/templates").mkdir(parents=True)
    (tmp_path / "app/Chart.yaml").write_text("{apiVersion: v2, name: app, version: 1.0.0}")
    (tmp_path / "app/store.yaml").write_text(yaml.safe_dump(manifest(store.name, store.spec)))
    (tmp_path / "app/templates/store.yaml").write_text('{{ .Files.Get "store.yaml" }}')
    # Helm waits by kstatus, as Flux does.
    helm("install", "app", tmp_path / "app")
    assert store.reported()["phase"] == "Ready"
    assert_customised(store)
    assert team.get("pdb", store.name)["spec"]["maxUnavailable"] == 0, "it has no webhook to hold evictions back"
    assert_is_a_plugin(store, tmp_path)

    Access(team, "elsewhere", ClusterStore(namespace, "other", {})).await_state("StoreOutOfReach")
    Access(team, "here", store).await_state("Ready")
    team.kubectl("delete", "esaccess", "--all")

    pods = store.uids("pods", None)
    helm("upgrade", "elasticstore", CHART, values, "--set=logLevel=warn")
    assert elasticstore("scale", *store.selection, "--replicas=2", "--wait").returncode == 0
    team.kubectl("wait", "es/own", "--for=condition=Ready")
    assert pods.items() <= store.uids("pods", None).items()

    helm("uninstall", "app")
    helm("uninstall", "elasticstore")
    until("all to go", lambda: team.get("es,pods,networkpolicies,roles")["items"], [].__eq__, pause=1)
    assert not [name for name in team.items("clusterroles") if team.name in name]
