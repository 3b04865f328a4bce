"""The balancer. Numbers in names are those of the cases in the test plan of HDFS's balancer."""

import json
import signal
import subprocess
import time

import pytest

from harness import skew
from harness.program import BINARY, PATIENCE, complaint, elasticstore
from harness.store import KIB, MIB, condition, spec
from harness.traffic import Traffic
from harness.wait import until


def lopsided(dev, size="64Mi", **more):
    store = dev(spec(4, size, replicationFactor=2, **more))
    keys = skew.fill(store, 80)
    return store, keys - skew.delete_all_in(store, store.block_files(0))


def test_a_dry_run_foretells_the_balance_which_keeps_to_the_throttle_and_moves_the_fewest_bytes(dev):
    store, keys = lopsided(dev, rescale={"bandwidthLimit": "4Mi"})
    skew.await_empty(store, 0)
    used = store.used()
    assert "every pod ends within 10 points" in store.cli("balance", "--dry-run").stdout
    preview = json.loads(store.cli("balance", "--dry-run", "-o", "json").stdout)
    assert store.used() == used

    start = time.monotonic()
    ended = json.loads(store.cli("balance", "-o", "json").stdout)
    assert time.monotonic() - start >= (ended["bytesMoved"] - 512 * KIB) / (4 * MIB)
    assert (ended["balanced"], ended["bytesMoved"]) == (True, preview["bytesPlanned"])
    told = {"last_balance_succeeded": 1, "last_balance_moved_bytes": ended["bytesMoved"]}
    assert told.items() <= store.metrics().items()
    fewest = sum(used.values()) / 4 - preview["pods"][0]["capacityBytes"] / 10
    assert fewest <= ended["bytesMoved"] <= fewest + MIB + 4 * KIB, "more than the last block over"
    assert store.used() == {pod["ordinal"]: pod["usedBytesAfter"] for pod in preview["pods"]}
    assert skew.points_off(store) <= 10

    assert "nothing was moved" in store.cli("balance", "--threshold", "10.5").stdout
    store.cli("balance", "--threshold", 0)
    assert skew.points_off(store) < 2
    skew.verify(store, keys)
    store.cli("fsck")


@pytest.mark.parametrize("stop", ["interrupt", "flag"])
def test_case_7_a_balance_is_stopped_half_way_and_started_again(dev, stop):
    store, keys = lopsided(dev, rescale={"bandwidthLimit": "3Mi"})
    skew.await_empty(store, 0)
    with subprocess.Popen([BINARY, "balance", "--local", store.state], stderr=subprocess.PIPE, text=True) as command:
        during = until("a block to move", store.status, lambda status: status["pods"][0]["usedBytes"], pause=0.05)
        if stop == "flag":
            assert "called off" in store.cli("balance", "--stop").stdout
        else:
            command.send_signal(signal.SIGINT)
        said = command.communicate(timeout=PATIENCE)[1]
    assert (during["phase"], condition(during, "Ready")["status"]) == ("Balancing", "True")
    assert "to move in about" in during["message"]
    assert (command.returncode, "interrupted" in said or "someone has stopped" in said) == (1, True)
    store.await_ready(4)
    assert skew.points_off(store) > 10
    store.cli("balance")
    assert skew.points_off(store) <= 10
    skew.verify(store, keys)


def test_cases_9_to_11_spec_balance_acts_by_itself_while_clients_write_and_delete(dev):
    store, keys = lopsided(dev, "256Mi", balance={"threshold": 2})
    traffic = Traffic(store, cold_mib=4)
    with traffic.running():
        until("a balance", store.status, lambda status: status.get("lastBalance", {}).get("bytesMoved"), pause=1)
    until("an even fill", lambda: skew.points_off(store), lambda points: points <= 2, pause=1)
    traffic.verify()
    skew.verify(store, keys)


@pytest.mark.parametrize(
    "flags",
    [f"--threshold {value}" for value in ("10000000", "-10000000", "a", "-1", "-1.5", "10.5a", "nan", "10 10 10")]
    + ["--threholdd 10"],
)
def test_a_wrong_threshold_is_refused_before_any_store_is_asked(flags, tmp_path):
    result = elasticstore("balance", "--local", tmp_path, *flags.split(), check=False)
    assert result.returncode == 2
    assert any(hint in complaint(result) for hint in ("from 0 to 100", "unexpected argument"))
