"""A shrink that writes overtake, so that it is refused midway with the store three quarters full."""

from harness.checks import AT_REST, assert_even
from harness.dev import DevStore
from harness.store import MIB, spec
from harness.traffic import Traffic
from harness.wait import until

SPEC = spec(4, size="64Mi", rescale={"bandwidthLimit": "64Ki"})
BUCKET = "later"


def refuse_midway(store: DevStore) -> Traffic:
    """Takes a new store of `SPEC`, and returns once its fill is even again. Its endpoint has changed by then."""
    traffic = Traffic(store, cold_mib=48, busy=False)
    store.client().create_bucket(Bucket=BUCKET)
    store.cli("scale", "--replicas", 3)
    store.await_moving(3)

    def restart(**more: bool) -> None:
        store.stop()
        store.spec = spec(3, "64Mi", "Disk", **more)
        store.start()

    # The fenced pod gets none of this, and the others are left with too little room for its blocks.
    restart(paused=True)
    s3 = store.client()
    for key in range(17):
        s3.put_object(Bucket=BUCKET, Key=f"during-{key}", Body=bytes(MIB))
    restart()

    until("the refusal", store.reported, lambda status: status["phase"] == "Refused")
    assert_even(store, AT_REST)
    return traffic
