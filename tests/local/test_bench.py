"""`bench` on this machine and against a stand-in for the API server, and `estimate` with its rates."""

import json
import os
import re
import signal
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from xml.etree import ElementTree

import pytest

from harness.bench import Bench, spec_file
from harness.program import BINARY, PATIENCE, complaint, elasticstore
from harness.store import MIB, spec
from harness.wait import until

POLICIES = ["random", "balanced", "load-aware"]
SMALL = spec(5, "64Mi", replicationFactor=2, rescale={"bandwidthLimit": "4Mi"})
SLOW = SMALL | {"rescale": {"bandwidthLimit": "256Ki"}}
DATA = ["--data-per-pod", "6Mi", "--block-size", "512Ki"]
BLOCKS = 30


@pytest.fixture
def scratch(tmp_path):
    """Where the stores go. Whatever happens, they must not stay."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    (folder / "mine").touch()
    yield folder
    assert [path.name for path in folder.iterdir()] == ["mine"]


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """The folder with the report and the page of one run of all the policies."""
    folder = tmp_path_factory.mktemp("compared")
    flags = ["--sizes", "5,3,4", "--policies", ",".join(POLICIES), "--html", folder / "page.html", "-o", "json"]
    result = elasticstore("bench", "-f", spec_file(folder, SMALL), "--local", folder, *DATA, *flags)
    (folder / "report.json").write_text(result.stdout)
    assert not list(folder.glob("elasticstore-*"))
    return folder


def test_the_text_has_the_rates_and_a_row_for_each_rescale(tmp_path, scratch):
    said = elasticstore("bench", "-f", spec_file(tmp_path, SMALL), "--local", scratch, *DATA).stdout
    assert re.search(r"limit \w+ 4\.0 MiB/s\)?, device read [\d.]+ .iB/s, device write [\d.]+ .iB/s", said)
    assert re.search(r"PODS +POLICY +BOTTLENECK +MOVED +BOUND +ESTIMATE +ACTUAL", said)
    assert re.findall(r"^(\d) → (\d) +balanced +\w+ +[\d.]+ MiB(?: +[\d.]+s){3}", said, re.M) == [
        tuple("54"),
        tuple("45"),
    ]


def test_every_policy_rescales_the_same_data(compared):
    report = json.loads((compared / "report.json").read_text())
    assert (report["blocks"], report["blockBytes"], report["bandwidthLimit"]) == (BLOCKS, MIB // 2, 4 * MIB)
    assert [run["policy"] for run in report["runs"]] == POLICIES
    for run in report["runs"]:
        assert run["goodCopies"] == 2 * BLOCKS
        assert [(each["from"], each["to"]) for each in run["rescales"]] == [(5, 3), (3, 4)]
        for each in run["rescales"]:
            assert min(each[name] for name in ("bytesMoved", "boundSeconds", "estimateSeconds", "actualSeconds")) > 0
            assert each["bottleneck"] != "Nothing"
            used, load = ([pod[name] for pod in each["pods"]] for name in ("usedBytes", "load"))
            assert len(used) == each["to"]
            assert (sum(used), sum(load)) == (pytest.approx(BLOCKS * MIB, rel=0.02), pytest.approx(1))
            assert each["fillSpread"] == pytest.approx((max(used) - min(used)) * len(used) / sum(used))
            assert each["peakLoad"] == pytest.approx(max(load) * len(load))
        assert run["rescales"][1]["peakLoadBefore"] == run["rescales"][0]["peakLoad"]


def test_the_page_stands_alone_and_plots_each_policy(compared):
    page = (compared / "page.html").read_text()
    assert not re.search(r"<script|<link|src=|href=|url\(|NaN|inf\b", page)
    plots = [ElementTree.fromstring(svg) for svg in re.findall(r"<svg.*?</svg>", page)]
    bars = [[bar.get("class") for bar in plot.iter("rect")] for plot in plots]
    assert bars == [[policy for policy in POLICIES for _ in range(count)] for count in (1, 3, 3, 1, 4, 4)]


def estimate(*flags):
    shrink = ["--from", 6, "--to", 4, "--data-per-pod", "1Gi"]
    return json.loads(elasticstore("estimate", *shrink, *flags, "-o", "json").stdout)


def test_estimate_reads_the_rates_that_bench_printed(compared):
    report = json.loads((compared / "report.json").read_text())
    answer = estimate("--rates", compared / "report.json")
    rates = {name: rate for name, rate in report["rates"].items() if rate}
    rates["network"] = min(rates.get("network", 4 * MIB), 4 * MIB)
    flags = [f"--{name}={rate:f}" for name, rate in rates.items()]
    by_hand = estimate("--copies", 2, *flags)
    assert answer["stableSeconds"] == pytest.approx(by_hand["stableSeconds"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_estimate_prefers_its_flags_to_the_file(compared, tmp_path, encoding):
    report, file = json.loads((compared / "report.json").read_text()), tmp_path / "rates.json"
    file.write_text(json.dumps(report | {"rates": {"network": None, "read": 1e12, "write": 64 * MIB}}), encoding)
    # Each of four pods receives 512 MiB.
    for flags, seconds, cause in [
        ([], 128, "BandwidthLimit"),
        (["--network", "16Mi"], 32, "ReceiverNetwork"),
        (["--network", "1Gi", "--write", "2Mi"], 256, "ReceiverDevice"),
    ]:
        answer = estimate("--rates", file, *flags)
        assert (answer["stableSeconds"], answer["bottleneck"]) == (pytest.approx(seconds), cause)


def test_estimate_says_what_a_file_of_rates_must_be(tmp_path):
    file = spec_file(tmp_path, SMALL)
    said = complaint(elasticstore("estimate", "--from=6", "--to=4", "--data-per-pod=1G", "--rates", file, check=False))
    assert f"--rates {file}" in said
    assert "bench -o json" in said


@pytest.mark.parametrize(
    ("how", "when"), [(signal.SIGINT, "to move in about"), (signal.SIGTERM, "Writing"), (signal.SIGINT, "Starting")]
)
def test_a_signal_leaves_nothing_behind(tmp_path, scratch, how, when):
    with Bench(spec_file(tmp_path, SLOW), "--local", scratch, *DATA) as bench:
        bench.await_saying(when)
        assert list(scratch.glob("elasticstore-bench*"))
        bench.process.send_signal(how)
        assert bench.failure() == "interrupted"


def test_a_terminal_that_closes_leaves_nothing_behind(tmp_path, scratch):
    ours, theirs = os.openpty()
    command = ["setsid", "--ctty", BINARY, "bench", "-f", spec_file(tmp_path, SLOW), "--local", scratch, *DATA]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as bench:
        os.close(theirs)
        with open(ours) as terminal:
            assert any("to move in about" in line for line in terminal)
            assert list(scratch.glob("elasticstore-bench*"))
        assert bench.wait(PATIENCE) == 1


def test_an_error_leaves_nothing_behind(tmp_path, scratch):
    with Bench(spec_file(tmp_path, SLOW), "--local", scratch, *DATA) as bench:
        bench.await_saying("to move in about")
        elasticstore("scale", "--local", bench.await_saying(r"the store in (\S+),"), "--replicas", 6, check=False)
        assert "someone else has set the size to 6" in bench.failure()


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--sizes 5", "such as 6,4,8"),
        ("--sizes 5,5", "leave one out"),
        ("--sizes 5,1", "cannot hold 2 copies"),
        ("--sizes 5,1001", "at most 1000"),
        ("--data-per-pod 60Mi", "give at most 43.5 MiB"),
        ("--data-per-pod 0", "change it or --block-size"),
        ("--block-size 128Mi", "4Ki to 4Mi"),
        ("--skew -1", "from 0"),
        ("--skew nan", "from 0"),
        ("--policies hdfs", "load-aware"),
        ("--policies random,random", "name each once"),
        ("--html {}", "name a file"),
        ("--html {}/absent/page.html", "name another file"),
        ("--local {}/absent", "name one that exists"),
    ],
)
def test_a_bad_flag_is_named_before_anything_starts(tmp_path, scratch, flags, remedy):
    words = flags.format(scratch).split()
    place = [] if words[0] == "--local" else ["--local", scratch]
    result = elasticstore("bench", "-f", spec_file(tmp_path, SMALL), *place, *words, check=False)
    assert words[0] in complaint(result)
    assert remedy in result.stderr
    assert not result.stdout


class ApiServer(ThreadingHTTPServer):
    """Keeps one store, which never starts, and one claim, which nobody else deletes."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.store, self.claims = None, [{"metadata": {"name": "data-0", "uid": "claim"}}]
        self.deletions, self.forbids, self.loses_reply = [], False, False

    def answer(self, method, path, body):
        assert "/namespaces/trial/" in path
        if method == "POST":
            if self.store:
                return 409, None
            self.store = body | {"metadata": body["metadata"] | {"uid": "ours"}}
            return (504, None) if self.loses_reply else (201, self.store)
        if method == "DELETE":
            self.deletions.append(body["preconditions"]["uid"])
            if self.forbids:
                return 403, None
            self.store, self.claims = None, self.claims if "/elasticstores/" in path else []
            return 200, None
        if "/elasticstores/" in path:
            return (200, self.store) if self.store else (404, None)
        is_ours = "/persistentvolumeclaims?" in path and "instance%3Dbench-" in path
        return 200, {"metadata": {}, "items": self.claims if is_ours else []}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        code, reply = self.server.answer(self.command, self.path, json.loads(body or "{}"))
        reason = self.responses[code][0].replace(" ", "")
        self.send_response(code)
        self.end_headers()
        status = {"kind": "Status", "apiVersion": "v1", "code": code, "reason": reason, "message": reason}
        self.wfile.write(json.dumps(reply or status).encode())

    do_POST = do_DELETE = do_GET


@pytest.fixture
def api():
    with ApiServer() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def remote(api, tmp_path):
    config = {
        "clusters": [{"name": "it", "cluster": {"server": f"http://127.0.0.1:{api.server_port}"}}],
        "contexts": [{"name": "it", "context": {"cluster": "it"}}],
        "current-context": "it",
    }
    (tmp_path / "kubeconfig").write_text(json.dumps(config))
    return Bench(spec_file(tmp_path, SMALL), "--kubeconfig", tmp_path / "kubeconfig", "-n", "trial")


def test_on_a_cluster_it_deletes_its_own_store_and_claims_by_uid(api, remote):
    with remote:
        store = until("a store", lambda: api.store)
        assert re.fullmatch("bench-[0-9a-f]{16}", store["metadata"]["name"])
        assert store["metadata"]["labels"] == {"elasticstore.dev/bench": "mine"}
        assert store["spec"]["deletionPolicy"] == "Delete"
        remote.process.terminate()
        assert remote.failure() == "interrupted"
    assert api.deletions == ["ours", "claim"]


def test_on_a_cluster_it_spares_a_store_that_took_the_place_of_its_own(api, remote):
    with remote:
        store = until("a store", lambda: api.store)
        api.store = store | {"metadata": store["metadata"] | {"uid": "theirs"}}
        assert "someone else has deleted the store" in remote.failure()
    assert api.deletions == []


def test_on_a_cluster_it_removes_a_store_whose_creation_was_not_confirmed(api, remote):
    api.loses_reply = True
    with remote:
        assert remote.process.wait(PATIENCE) == 3
    assert api.deletions == ["ours", "claim"]


def test_on_a_cluster_it_says_how_to_clean_up_if_it_cannot(api, remote):
    api.forbids = True
    with remote:
        name = until("a store", lambda: api.store)["metadata"]["name"]
        remote.process.terminate()
        until("a second try", lambda: len(api.deletions) > 1)
        remote.process.terminate()
        said = remote.failure()
    assert "Forbidden" in said
    assert f"kubectl -n trial delete elasticstore {name}" in said
