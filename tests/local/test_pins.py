"""What is shipped is what the tests run."""

import re

import pytest

from harness.program import ROOT


@pytest.mark.parametrize("shipped", ["charts/elasticstore/values.yaml", "examples/install/operator.yaml"])
def test_the_etcd_image_has_the_version_that_is_tested(shipped):
    [tested] = re.findall(r"go.etcd.io/etcd/server/v3 v(\S+)", (ROOT / "tests/rig/cluster/etcd/go.mod").read_text())
    assert re.findall(r"/etcd:([\d.]+)-", (ROOT / shipped).read_text()) == [tested]
