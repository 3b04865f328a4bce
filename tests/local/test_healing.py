"""What the one-machine store puts right by itself."""

import json
import re
import shutil

from harness.blocks import flip_a_bit
from harness.checks import AT_REST, assert_even
from harness.store import spec
from harness.traffic import Traffic
from harness.wait import until


def test_a_pod_that_returns_empty_gets_its_share_back(dev):
    store = dev(spec(4))
    traffic = Traffic(store, cold_mib=32, busy=False)
    store.stop()
    shutil.rmtree(store.state / "volumes/1")
    store.start()
    store.await_ready(4)
    traffic.verify()
    assert_even(store, AT_REST)


def test_the_scrub_replaces_a_damaged_copy_and_the_status_says_when_it_ended(dev):
    store = dev(spec(3, repair={"scrubInterval": "2s"}))
    Traffic(store, cold_mib=4, busy=False)
    copy = store.block_files(1)[0]
    good = copy.read_bytes()
    flip_a_bit(copy)
    until("the copy to be replaced", lambda: copy.read_bytes() == good)
    until("every volume to be scrubbed", lambda: all("scrubbedAt" in pod for pod in store.status()["pods"]))
    assert len(re.findall(r"(?m)% +\S+ ago$", store.cli("status").stdout)) == 3


def test_a_new_replication_factor_is_carried_out_together_with_a_new_size(dev):
    store = dev(spec(3))
    traffic = Traffic(store, cold_mib=16, busy=False)
    for pods, copies in [(5, 4), (2, 2)]:
        store.stop()
        store.spec |= {"replicas": pods, "replicationFactor": copies}
        store.start()
        store.await_ready(pods)
        findings = json.loads(store.cli("fsck", "-o", "json").stdout)
        assert findings["goodCopies"] == copies * findings["blocks"]
        traffic.verify()
