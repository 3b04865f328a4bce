"""What this machine does with no store: copies between files in memory, and the fastest link that they fill."""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import hosts
from client import NOISE
from store import issue_certificates

PROGRAM = "target/barecopy"
# As many as a receiver has sources when three pods grow to four.
STREAMS = 3
SPARE, TRIAL_SECONDS, TRIALS = 1 / 3, 2, 6
# Headers take 4% of a link.
FULL = 0.92


@contextmanager
def workplace(source_bytes: int) -> Iterator[Path]:
    """A folder in memory with `source` and `tls/`."""
    folder = Path("/dev/shm") / hosts.NAME / "bare"
    folder.mkdir(parents=True)
    try:
        issue_certificates(folder)
        with (folder / "source").open("wb") as file:
            file.writelines([NOISE] * -(-source_bytes // len(NOISE)))
        yield folder
    finally:
        shutil.rmtree(folder)


def copy(folder: Path, *, size: int, sender: int, receiver: int, tls: bool, streams: int = 1) -> float:
    """Returns the seconds that it took. The caller deletes `copies/`, whose cost is no part of a copy."""
    (folder / "copies").mkdir()
    flags = [f"-address={hosts.address(receiver)}:7100", f"-streams={streams}", f"-bytes={size // streams}"]
    flags += [f"-tls={folder}/tls"] if tls else []
    receive = hosts.on(receiver, PROGRAM, *flags, f"-to={folder}/copies")
    with subprocess.Popen(receive, stdout=subprocess.PIPE) as receiving:
        assert receiving.stdout
        try:
            receiving.stdout.readline()
            subprocess.run(hosts.on(sender, PROGRAM, *flags, f"-from={folder}/source"), check=True)
            return float(receiving.stdout.readline())
        finally:
            receiving.kill()


def trial(folder: Path, mbit: int, size: int) -> tuple[float, float]:
    """The Mbit/s that TLS carries on such a link, and the share of the processor time that it leaves."""
    for host in (0, 1):
        hosts.lab("rate", host, mbit)
    hosts.warm_memory(size)
    before = hosts.processor_ticks()
    seconds = copy(folder, size=size, sender=0, receiver=1, tls=True, streams=STREAMS)
    idle = hosts.idle_share(hosts.ticks_since(before))
    shutil.rmtree(folder / "copies")
    carried = size * 8 / 1e6 / seconds
    print(f"link of {mbit or 'unlimited'} Mbit/s: bare TLS carries {carried:.0f}, {idle:.0%} idle", file=sys.stderr)
    return carried, idle


def widest_link() -> int:
    """The most Mbit/s that bare TLS fills with a third of the processor time to spare."""
    good = []
    with workplace(256 * hosts.MIB) as folder:
        carried, idle = trial(folder, 0, 1 << 30)
        for _ in range(TRIALS):
            # Processor time goes with the rate. It aims a little low, so that noise seldom fails a trial.
            mbit = max(10, int(round(carried / 0.96 * min(1.5, 0.97 * (1 - SPARE) / (1 - idle)), -1)))
            carried, idle = trial(folder, mbit, int(TRIAL_SECONDS * mbit * 1e6 / 8))
            if carried >= FULL * mbit and idle >= SPARE:
                good.append(mbit)
                if idle < SPARE + 0.05:
                    break
            elif idle >= SPARE:
                # Something else than the processor is the limit, so the idle time promises nothing.
                idle = SPARE
    if not good:
        raise RuntimeError("bare TLS filled no link with time to spare; stop other work, or give --mbit")
    return max(good)
