"""The scenarios that `benches/rescale` knows."""

from dataclasses import dataclass, replace

import hosts
from hosts import MIB

COPIES = 3
# The bound of a scenario on the wide link, memory allowing.
WIDE_SECONDS = 5.5


@dataclass(frozen=True)
class Scenario:
    before: int
    after: int
    objects: int
    size: int = 4 * MIB
    # Zero leaves the links unshaped.
    mbit: int = 200
    # The link and the number of objects are yet to be fitted to the machine.
    wide: bool = False
    on_disks: bool = False
    straggler: bool = False
    loaded: bool = False
    # Small GETs and PUTs a second at each pod.
    chatter: tuple[float, float] | None = None
    churn: bool = False
    # The last pod does not leave, but is lost with its volume.
    repair: bool = False
    block_each: bool = False
    keep: int = COPIES

    @property
    def receivers(self) -> range:
        return range(self.after) if self.after < self.before else range(self.before, self.after)

    @property
    def volume_size(self) -> int:
        return max(3 << 30, 2 * self.objects * self.size * COPIES // self.before)

    def on_wide_link(self, mbit: int) -> "Scenario":
        """Until the old pods delete what they gave away, memory holds the new pod's share beside all the copies."""
        share = min(WIDE_SECONDS * mbit * 1e6 / 8, 0.7 * hosts.free_memory() / (self.after + 1))
        return replace(self, mbit=mbit, objects=int(share * self.after / COPIES / self.size))


def filled(before: int, after: int, mib_a_pod: int) -> Scenario:
    return Scenario(before, after, before * mib_a_pod // 4 // COPIES)


SHRINK = filled(10, 7, 512)
SCENARIOS = {
    "shrink": SHRINK,
    "grow": filled(7, 10, 512),
    "shrink-disk": replace(filled(10, 7, 256), mbit=0, on_disks=True),
    "grow-disk": replace(filled(7, 10, 256), mbit=0, on_disks=True),
    "shrink-small": Scenario(10, 7, 200_000, size=4096),
    "shrink-straggler": replace(SHRINK, straggler=True),
    "shrink-loaded": replace(SHRINK, loaded=True),
    "shrink-fast": replace(filled(10, 4, 512), keep=1),
    "grow-wide": Scenario(3, 4, 0, wide=True),
    "grow-chatty": Scenario(3, 4, 0, wide=True, chatter=(150, 10)),
    "shrink-chatty": replace(SHRINK, chatter=(28, 2)),
    "shrink-narrow": replace(SHRINK, mbit=20, size=SHRINK.size // 10),
    "shrink-churn": replace(SHRINK, churn=True),
    "repair-loaded": replace(SHRINK, after=9, loaded=True, repair=True),
    "shrink-tiny": Scenario(10, 7, 30_000, size=4096, mbit=0, block_each=True),
    "grow-unshaped": Scenario(3, 4, 160, mbit=0),
}
