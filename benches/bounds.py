"""The least time for a scenario, by the files on the volumes and rates that owe nothing to the product."""

import math
from collections import Counter

import chatter
import hosts
from cases import COPIES, Scenario
from store import Store


def need_and_bound(scenario: Scenario, store: Store, link: float, straggler: float) -> tuple[float, float]:
    """The bytes that must move, by the files on the volumes, and the least time for that."""
    files, before, after = store.files(), scenario.before, scenario.after
    objects_bytes = (
        scenario.objects * scenario.size + (chatter.KEYS * chatter.SIZE if scenario.chatter else 0)
    ) * COPIES
    payload = objects_bytes / sum(size for volume in files for size in volume.values())
    read, write = hosts.disk_rates(store.volumes[0]) if scenario.on_disks else (math.inf, math.inf)
    if after > before:
        share = objects_bytes / after
        return share * (after - before), share / min(link, write)
    sizes = {block: size * payload for volume in files[after:] for block, size in volume.items()}
    leaving = Counter(block for volume in files[after:] for block in volume)
    needed = sum(sizes[block] * count for block, count in leaving.items())
    if scenario.repair:
        return needed, needed / (after * link)
    only_there = sum(sizes[block] for block, count in leaving.items() if count == COPIES)
    return needed, max(
        only_there / ((before - after) * min(link, read)),
        needed / ((after - 1) * min(link, write) + min(straggler, write)),
        (sum(sizes.values()) / read + needed / write) / before,
    )


def release_bound(scenario: Scenario, store: Store, link: float) -> float:
    """The least time until each block has the copies to keep on staying pods, if links are the limit."""
    files = store.files()[scenario.after :]
    leaving = Counter(block for volume in files for block in volume).values()
    written = sum(max(0, count - (COPIES - scenario.keep)) for count in leaving)
    only_there = sum(count == COPIES for count in leaving)
    return max(only_there / (scenario.before - scenario.after), written / scenario.after) * scenario.size / link
