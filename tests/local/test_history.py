"""Racing clients see each key change at one moment."""

from harness.history import History, check
from harness.store import spec
from harness.traffic import Traffic


def test_racing_clients_are_linearizable_through_a_rescale(dev):
    store = dev(spec(5, rescale={"bandwidthLimit": "2Mi"}))
    Traffic(store, cold_mib=24, busy=False)
    with History(store).recorded():
        for pods in (3, 5):
            store.cli("scale", "--replicas", pods, "--wait")


def test_the_checker_finds_a_stale_read():
    def history(last_read):
        steps = [(True, "old"), (True, "new"), (False, last_read)]
        return [
            {"key": "k", "isWrite": is_write, "value": value, "start": 2 * time, "end": 2 * time + 1}
            for time, (is_write, value) in enumerate(steps)
        ]

    assert check(history("new")).returncode == 0
    assert "Illegal" in check(history("old")).stderr
