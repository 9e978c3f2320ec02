"""With slow disks as the bottleneck: streams, rebuilds, and reads during a rebuild."""

import contextlib
import os
from pathlib import Path

from measure import Samples, fio, print_table, seconds
from rig import GIB, MIB
from systems import Mendfs

RATE = 50_000_000  # bytes a second, each way, for each disk
PER_NODE = 160 * MIB


class Throttle:
    """A control group of its own. What runs behind `prefix` is in it."""

    def __init__(self):
        groups = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").open())
        self.unified = "blkio" not in groups
        parent = "" if self.unified else "blkio" + groups["blkio"].strip()
        self.path = Path("/sys/fs/cgroup", parent, f"mendfs-bench-{os.getpid()}")
        self.path.mkdir()
        self.prefix = "sh", "-c", 'echo $$ >"$0" && exec "$@"', self.path / "cgroup.procs"

    def limit(self, loops, rate):
        for loop in loops:
            number = os.stat(loop).st_rdev
            device = f"{os.major(number)}:{os.minor(number)}"
            if self.unified:
                bps = rate or "max"
                (self.path / "io.max").write_text(f"{device} rbps={bps} wbps={bps}")
                continue
            for way in "read", "write":
                (self.path / f"blkio.throttle.{way}_bps_device").write_text(f"{device} {rate}")

    def close(self):
        self.path.rmdir()


class SlowPool(Mendfs):
    def __init__(self, path, code, throttle):
        super().__init__(path, code, throttle.prefix)
        self.throttle, self.file = throttle, path / "data"

    @contextlib.contextmanager
    def created(self, loops):
        self.throttle.limit(loops, 0)
        try:
            self.create(loops)
            yield self
        finally:
            self.unmount()

    def stream(self, mode, size, *options):
        """In disks' worth of speed."""
        return fio(self.file, mode, "1m", f"--size={size}", *options) * MIB / RATE

    def bytes_read(self):
        return sum(node.bytes_read() for node in self.nodes)


def streams(pool, record):
    size = 8 * PER_NODE
    pool.throttle.limit(pool.nodes, RATE)
    record("write, share of four disks", pool.stream("write", size, "--end_fsync=1") / 4)
    pool.cold()
    record("read, share of four disks", pool.stream("read", size) / 4)

    pool.lose(1)
    before = pool.bytes_read()
    degraded = pool.stream("read", size)
    record("read with one node gone, share of four disks", degraded / 4)
    record("the same, bytes read per byte delivered", (pool.bytes_read() - before) / size)

    pool.cold()
    pool.rebuild(wait=False)
    during = pool.stream("read", size // 2, f"--offset={size // 2}")  # the half rebuilt last
    assert pool.status()["state"] == "repairing", "the rebuild ended before the read did"
    record("read during a rebuild, share of its degraded speed", during / degraded)


def rebuild_time(pool, data_columns, slow_replacement):
    pool.stream("write", data_columns * PER_NODE, "--end_fsync=1")
    pool.lose(1)
    pool.throttle.limit(pool.nodes if slow_replacement else pool.present(), RATE)
    return seconds(pool.rebuild)


def measure(rig, rounds):
    loops, path, samples = rig.nodes(11, "loop", 4 * GIB), rig.directory("mnt"), Samples()
    races = [(ours, f"rs:{k}+{m}", k, m, slow)
             for slow in (False, True) for ours, k, m in [("auto", 4, 2), ("clay:8+3", 8, 3)]]

    with contextlib.closing(Throttle()) as throttle:
        for _ in range(rounds):
            with SlowPool(path, "auto", throttle).created(loops[:6]) as pool:
                streams(pool, samples.recorder(""))
            for *codes, k, m, slow in races:
                for code in codes:
                    with SlowPool(path, code, throttle).created(loops[: k + m]) as pool:
                        samples.add(code, slow, rebuild_time(pool, k, slow))

    print_table([f"disks at {RATE // 10**6} MB/s, median of {rounds}", ""], samples.rows(""))
    rows = []
    for ours, theirs, _, _, slow in races:
        times = samples.median(ours, slow), samples.median(theirs, slow)
        rows.append([f"{ours} against {theirs}", "all" if slow else "survivors", *times,
                     f"{times[1] / times[0]:.2f}×"])
    print_table(["rebuilding one node", "throttled", "s", "rs, s", "speed"], rows)
