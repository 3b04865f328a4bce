"""Small requests at a steady rate at every pod, and what a rescale does to their latency."""

import json
import time

import go_client

KEYS, SIZE = 1000, 4096
OBJECTS = {"bucket": "small", "keys": KEYS, "size": SIZE}


def fill(endpoints: str) -> None:
    go_client.load(endpoints, "bucket", bucket=OBJECTS["bucket"])
    go_client.load(endpoints, "put", **OBJECTS, clients=32)


class Chatter:
    """The rates are for each endpoint. `passing` ones join or leave, and get requests for as long as they listen."""

    def __init__(self, gets: float, puts: float, endpoints: str, passing: str = "") -> None:
        self.process = go_client.start(endpoints, "steady", **OBJECTS, gets=gets, puts=puts, passing=passing)
        self.started = time.monotonic()

    def finish(self, alone_until: float, start: float, end: float) -> dict[str, float]:
        """The moments are on the monotonic clock. The load alone leaves out its first second, spent connecting."""
        spans = {"Alone": (self.started + 1, alone_until - 0.2), "During": (start, end)}
        offset = time.time() - time.monotonic()
        words = json.dumps({span: [moment + offset for moment in ends] for span, ends in spans.items()})
        seen = go_client.finish(self.process, words)
        result = {"requestP99OverAlone": seen["During"]["requestP99"] / seen["Alone"]["requestP99"]}
        for span, figures in seen.items():
            result |= {f"requests{span}": figures["requests"]}
            names = ("requestP50", "requestP99", "getP99", "putP99")
            result |= {f"{name}{span}Ms": figures[name] * 1000 for name in names if name in figures}
        return result | {"unansweredByPassingPods": seen["During"]["unanswered"]}

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
