"""One pool on six hosts, served by `mendfs serve` and by stock nbdkit in turns."""

import contextlib
import os
from collections.abc import Callable, Iterator

from lan import Host, Lan
from measure import Samples, fio, for_seconds, print_table, seconds, speed, stream
from rig import GIB, MIB, Pool, Rig
from systems import drop_caches

Recorder = Callable[[str, float], None]

RATE = 10**9  # bits a second, each way, for each host
DISK_BYTES, FILE_BYTES = GIB, 512 * MIB
SERVE, STOCK = "mendfs serve", "nbdkit file"
CLAY, MBCR = "clay:4+2", "mbcr:n=6,k=4,d=4,t=2"

SCRUB = "scrub, s"
REBUILDS = {
    "rebuild one node, `clay:4+2`, s": (CLAY, [1]),
    "rebuild one node, `hadamard:4+2`, s": ("hadamard:4+2", [1]),
    "rebuild two nodes, `mbcr`, s": (MBCR, [1, 4]),
}
AIMS = {SCRUB: 3, "rebuild two nodes, `mbcr`, s": 1.4}


def erase(host: Host) -> None:
    """The file is allocated, so that the filesystem beneath has no such work to do later."""
    with open(host.images[0], "wb") as image:
        os.posix_fallocate(image.fileno(), 0, DISK_BYTES)


@contextlib.contextmanager
def new_pool(lan: Lan, code: str, server: str) -> Iterator[Pool]:
    for host in lan.hosts:
        host.stop()
        erase(host)
    pool = lan.rig.create(lan.start(stock=server == STOCK), code, size=DISK_BYTES).mount()
    yield pool
    pool.unmount()


def restart(lan: Lan, pool: Pool, server: str, lost: list[int]) -> None:
    """With cold caches, and empty disks in place of the nodes `lost`."""
    pool.unmount()
    for node in lost:
        lan.hosts[node].stop()
        erase(lan.hosts[node])
    lan.start(stock=server == STOCK)
    drop_caches()
    pool.mount(nodes=[uri for node, uri in enumerate(pool.nodes) if node not in lost])


def maintenance(lan: Lan, servers: list[str], times: Samples, sent: Samples) -> None:
    def clock(row: str, server: str, action: Callable[[], object]) -> None:
        lan.limit(RATE)
        with lan.traffic() as traffic:
            times.add(row, server, seconds(action))
        lan.limit(None)
        sent.add(row, server, traffic.total / MIB)

    for row, (code, lost) in REBUILDS.items():
        with new_pool(lan, code, SERVE) as pool:
            fio(pool.path / "data", "write", "1m", f"--size={FILE_BYTES}", "--end_fsync=1")
            for server in servers:
                restart(lan, pool, server, lost)
                clock(row, server, lambda: pool.replace({node: pool.nodes[node] for node in lost}))
            for server in servers if code == CLAY else []:
                restart(lan, pool, server, [])
                clock(SCRUB, server, lambda: pool.command("scrub"))


def ordinary(lan: Lan, server: str, record: Recorder) -> None:
    size = f"--size={FILE_BYTES}"
    with new_pool(lan, CLAY, server) as pool:
        file = pool.path / "data"
        record("sequential write with final fsync, MiB/s",
               stream(file, "write", FILE_BYTES, "--end_fsync=1"))
        restart(lan, pool, server, [])
        record("cold sequential read, MiB/s", stream(file, "read", FILE_BYTES))
        restart(lan, pool, server, [])
        record("cold 4 KiB random read, 4 jobs, IOPS",
               fio(file, "randread", "4k", size, "--numjobs=4", *for_seconds(2)))
        record("4 KiB write + fsync, IOPS",
               fio(file, "randwrite", "4k", size, "--fsync=1", *for_seconds(2)))


def measure(rig: Rig, rounds: int) -> None:
    times, sent, speeds = Samples(), Samples(), Samples()
    with Lan.made(rig) as lan:
        for _ in range(6):
            lan.add()
        for turn in range(rounds):
            servers = [SERVE, STOCK] if turn % 2 else [STOCK, SERVE]
            maintenance(lan, servers, times, sent)
            for server in servers:
                ordinary(lan, server, speeds.recorder(server))

    print_table(
        [f"links of {RATE / 10**9:g} Gbit/s, median of {rounds}", SERVE, STOCK, "speed",
         "MiB sent", "by nbdkit"],
        [[row, ours, theirs, speed(row, ours, theirs, AIMS.get(row, 1)),
          sent.median(row, SERVE), sent.median(row, STOCK)]
         for row, ours, theirs in times.rows(SERVE, STOCK)])
    print_table([f"links not limited, median of {rounds}", SERVE, STOCK, "speed"],
                [[*row, speed(*row, aim=1)] for row in speeds.rows(SERVE, STOCK)])
