"""The faults of the soak. Each picks its victim, lasts for its `with` block, and then waits until it has passed."""

import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from harness import faults
from harness.census import Census
from harness.cluster import ClusterStore
from harness.operator import Operator
from harness.store import Json
from harness.wait import until

Mishap = Callable[[], AbstractContextManager[object]]


def container(pod: Json) -> str | None:
    statuses = pod["status"].get("containerStatuses") or [{}]
    found: str | None = statuses[0].get("containerID")
    return found


def await_restart(look: Callable[[], dict[str, Json]], old: Iterable[Json]) -> None:
    """Until each of these pods is ready in another container, or has gone."""
    dead = {container(pod) for pod in old}

    def waiting() -> list[str]:
        return [name for name, pod in look().items() if container(pod) in dead or not ClusterStore.is_ready(pod)]

    until("the pods to be back", waiting, lambda names: not names, pause=1)


@dataclass
class Mishaps:
    store: ClusterStore
    operator: Operator
    chance: random.Random

    def at_any_time(self) -> list[Mishap]:
        return [
            self.killed_agent,
            self.frozen_agent,
            self.killed_etcd_leader,
            self.frozen_etcd_leader,
            self.killed_operator,
            self.frozen_operator,
            self.cut_link,
            self.rebooted_node,
        ]

    def at_rest(self) -> list[Mishap]:
        """These wait for a pod to be replaced, which a rescale would put off."""
        return [self.broken_disk, self.lost_node]

    def _pods(self) -> dict[str, Json]:
        return self.store.owned("pods")

    def _any(self, found: dict[str, Json]) -> Json:
        return found[self.chance.choice(sorted(found))]

    def _agent(self) -> Json:
        return self._any({name: pod for name, pod in self.store.owned("pods", "storage").items() if container(pod)})

    def _etcd_leader(self) -> Json:
        return self._pods()[Census(self.store).etcd_leader()]

    def _node(self) -> str:
        """One with a storage pod, whose loss costs neither etcd's quorum nor an operator."""
        storage, catalog = (
            Counter(map(faults.node_of, self.store.owned("pods", part).values())) for part in ("storage", "catalog")
        )
        operators = set(map(faults.node_of, self.operator.namespace.items("pods").values()))
        return self.chance.choice(sorted(node for node in storage if catalog[node] < 2 and node not in operators))

    @contextmanager
    def _killed(self, pod: Json) -> Iterator[None]:
        faults.kill(pod)
        yield
        await_restart(self._pods, [pod])

    def killed_agent(self) -> AbstractContextManager[None]:
        return self._killed(self._agent())

    def frozen_agent(self) -> AbstractContextManager[None]:
        return faults.frozen(self._agent())

    def killed_etcd_leader(self) -> AbstractContextManager[None]:
        return self._killed(self._etcd_leader())

    def frozen_etcd_leader(self) -> AbstractContextManager[None]:
        return faults.frozen(self._etcd_leader())

    @contextmanager
    def killed_operator(self) -> Iterator[None]:
        # At the end of the block, when a rescale is at full speed or is releasing pods.
        yield
        self.operator.namespace.kubectl("delete", "pod", self.operator.leader(), "--force", "--grace-period=0")
        self.operator.leader()

    @contextmanager
    def frozen_operator(self) -> Iterator[None]:
        leader = self.operator.leader()
        pod = self.operator.namespace.get("pod", leader)
        with faults.frozen(pod):
            yield
            until("another leader", self.operator.leader, leader.__ne__, pause=1)
        # It exits once it finds that it has lost the lease.
        await_restart(lambda: self.operator.namespace.items("pods"), [pod])

    def cut_link(self) -> AbstractContextManager[None]:
        return faults.cut_off(self._node())

    @contextmanager
    def rebooted_node(self) -> Iterator[None]:
        node = self._node()
        pods = [pod for pod in self._pods().values() if faults.node_of(pod) == node]
        with faults.dead(self.store.namespace, node):
            yield
        await_restart(self._pods, pods)

    @contextmanager
    def broken_disk(self) -> Iterator[None]:
        claim = self._any(self.store.owned("persistentvolumeclaims", "storage"))
        faults.break_disk(self.store.namespace, claim)
        yield
        uid = claim["metadata"]["uid"]
        until("its claim to go", lambda: uid not in self.store.uids("persistentvolumeclaims").values(), pause=1)

    @contextmanager
    def lost_node(self) -> Iterator[None]:
        node = self._node()
        count = len(self._pods())

        def has_healed() -> bool:
            ready = [pod for pod in self._pods().values() if self.store.is_ready(pod)]
            return sum(faults.node_of(pod) != node for pod in ready) >= count

        with faults.dead(self.store.namespace, node):
            yield
            until("all pods to run elsewhere", has_healed, pause=2)
