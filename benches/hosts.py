"""The lab's hosts, and measurements of them that owe nothing to the product."""

import mmap
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COUNT = int(os.environ.get("HOSTS", "10"))
HUB = "10.77.0.1"
NAME = os.environ["LAB"]
MIB = 1 << 20


def lab(*arguments: object) -> str:
    script = Path(__file__).parent.parent / "tests/rig/lab"
    return subprocess.check_output([script, *map(str, arguments)], text=True).strip()


def address(host: int) -> str:
    return f"10.77.0.{10 + host}"


def on(host: object, *command: object) -> list[str]:
    """The command that runs this one on a host, or on the hub."""
    return ["nsenter", f"--net=/run/netns/{NAME}-{host}", *map(str, command)]


def is_listening(host: int, port: int) -> bool:
    with socket.socket() as stream:
        return stream.connect_ex((address(host), port)) == 0


def received() -> list[int]:
    """The bytes that each host has received: the counters of `lab bytes`, read at the switch in one go."""
    rows = (line.split() for line in Path("/proc/net/dev").read_text().replace(":", " ").splitlines())
    sent = {row[0]: int(row[9]) for row in rows if row[0].startswith("port")}
    return [sent[f"port{host}"] for host in range(COUNT)]


def goodput(host: int) -> float:
    """The bytes a second that one bare TCP stream brings from a host."""
    with socket.create_server((HUB, 0)) as server:
        sender = (
            f"import socket\ns = socket.create_connection({server.getsockname()})\nwhile s.send(bytes(1 << 16)): pass"
        )
        command = on(host, sys.executable, "-c", sender)
        buffer = bytearray(MIB)
        with subprocess.Popen(command, stderr=subprocess.DEVNULL), server.accept()[0] as stream:

            def rate(seconds: float) -> float:
                start, total = time.monotonic(), 0
                while (elapsed := time.monotonic() - start) < seconds:
                    total += stream.recv_into(buffer)
                return total / elapsed

            rate(0.4)
            return rate(2)


def disk_rates(folder: Path) -> tuple[float, float]:
    """The bytes a second that direct I/O reads and writes, after the throttle's burst is spent."""
    path, buffer = folder / "direct", mmap.mmap(-1, 4 * MIB)
    file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_DIRECT)
    rates = []
    for transfer in (os.pwritev, os.preadv):
        transfer(file, [buffer], 0)
        start = time.monotonic()
        total = sum(transfer(file, [buffer], step * len(buffer)) for step in range(1, 7))
        rates.append(total / (time.monotonic() - start))
    os.close(file)
    path.unlink()
    return rates[1], rates[0]


def drop_page_cache() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("1")


def processor_ticks() -> list[int]:
    """User, nice, system, idle, I/O wait, interrupt, soft interrupt and steal."""
    return [int(ticks) for ticks in Path("/proc/stat").read_text().split()[1:9]]


def ticks_since(before: list[int]) -> list[int]:
    return [now - then for now, then in zip(processor_ticks(), before, strict=True)]


def idle_share(ticks: list[int]) -> float:
    return (ticks[1] + ticks[3] + ticks[4]) / sum(ticks)


def children_seconds() -> float:
    """The processor time of this process's children that have ended."""
    times = os.times()
    return times.children_user + times.children_system


def warm_memory(size: float) -> None:
    """A virtual machine's host takes back memory that lies free, and its next use costs three times the processor
    time. So that much is used and freed just before it is needed."""
    with tempfile.TemporaryFile(dir="/dev/shm") as file:
        zeros = bytes(MIB)
        for _ in range(int(size) // MIB):
            file.write(zeros)


def free_memory() -> int:
    return int(Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0]) << 10
