"""An example HorizontalPodAutoscaler, aimed at a test's store."""

from collections.abc import Iterator
from contextlib import contextmanager

import yaml

from harness.cluster import ClusterStore
from harness.program import ROOT
from harness.store import Json


@contextmanager
def hpa(store: ClusterStore, example: str, least: int, most: int) -> Iterator[Json]:
    body = yaml.safe_load((ROOT / f"examples/hpa/{example}.yaml").read_text())
    body["spec"]["scaleTargetRef"]["name"] = store.name
    at_once = {"scaleDown": {"stabilizationWindowSeconds": 0}}
    body["spec"] |= {"minReplicas": least, "maxReplicas": most, "behavior": at_once}
    store.namespace.apply(body)
    try:
        yield body
    finally:
        store.namespace.kubectl("delete", "hpa", body["metadata"]["name"])
