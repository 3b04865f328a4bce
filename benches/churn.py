"""Overwrites and deletes half of the objects at a steady rate, so that planned moves lose their blocks."""

import asyncio
import random
import time

from client import Client

NEW_SIZE = 4096


class Churn:
    def __init__(self, objects: int, pods: int, seconds: float, seed: int) -> None:
        self.keys = [f"object-{number}" for number in random.Random(seed).sample(range(objects), objects // 2)]
        self.pods, self.pause = pods, seconds / max(1, len(self.keys))
        # The new size of each object that has changed, or None if it is deleted.
        self.changed: dict[str, int | None] = {}
        self.is_running = True

    async def run(self) -> None:
        client, start = Client(), time.monotonic()

        async def change(pod: int, key: str, size: int | None) -> None:
            await (client.put(pod, key, size) if size else client.delete(pod, key))
            self.changed[key] = size

        async with asyncio.TaskGroup() as requests:
            for turn, key in enumerate(self.keys, 1):
                await asyncio.sleep(start + turn * self.pause - time.monotonic())
                if not self.is_running:
                    break
                requests.create_task(change(turn // 2 % self.pods, key, NEW_SIZE if turn % 2 else None))
        client.close()

    async def check(self, client: Client, pod: int, key: str, size: int) -> None:
        now = self.changed.get(key, size)
        await (client.check(pod, key, now) if now else client.check_gone(pod, key))
