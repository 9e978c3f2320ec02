"""What is asked of a filesystem on hard disks, and what it is to reach."""

import contextlib
import copy
import os
import random
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Callable, NamedTuple

from measure import fio, for_seconds, seconds
from modelled import BYTES_PER_SECOND
from rig import GIB, KIB, MIB, opened, run
from systems import Mendfs

ONE_OF_FOUR = "cold read of one of four files that were written at once, s"
ONE_LOG = "cold read of one of eight files that were appended in turn, s"
TORRENT, DEFRAGMENTED = "cold read of a torrent, s", "the torrent after `defrag`, s"
READERS = "eight cold readers, s"
SORTED, TAR = "cold source tree, sorted by name, s", "the tree in `tar`'s order, s"
BUSY = "`tar`'s order beside four busy loops, s"
WRITER, WRITERS = "one writer, MiB/s", "four writers, MiB/s"
FSYNC, STREAM = "4 KiB write and fsync, per second", "one cold stream, MiB/s"
DU, REMOVE = "cold `du`, s", "cold `rm -rf` and sync, s"
DEGRADED, REBUILD = "cold stream with two disks gone, MiB/s", "rebuild one disk, s"
# As multiples of the speed of btrfs.
AIMS = {ONE_OF_FOUR: 0.8, ONE_LOG: 0.5, TORRENT: 0.3, DEFRAGMENTED: 0.8, READERS: 1.2, SORTED: 5,
        TAR: 3, BUSY: 1, WRITER: 1.5, WRITERS: 2, FSYNC: 2, STREAM: 1.1, DU: 2, REMOVE: 1,
        DEGRADED: 10, REBUILD: 5}

STREAM_FETCHED = "bytes fetched for each byte of one cold stream"
PLAYER = "bytes fetched for each byte played at 5 MiB/s"
LOOKUPS = "warm lookups that wait while `du` walks a cold tree, %"
SPREAD = "rebuild onto free space, twelve disks at `less:8+3`, in disks' speeds"
MEMORY = "the daemon's peak with 64 writers and 64 readers, MiB"
# The least and the most.
LIMITS = {STREAM_FETCHED: (0, 1.15), PLAYER: (0, 1.15), LOOKUPS: (0, 1), SPREAD: (1.3, None),
          MEMORY: (0, 512)}

PATIENCE = 60  # seconds, after which a read is cut off, and its time scaled up to the whole
LOOKUP_PACE, LEAST_SEEK = 0.001, 0.005  # seconds
NOISE = random.Random(0).randbytes(MIB)


class Trial(NamedTuple):
    system: object
    disks: object
    record: Callable
    archive: Path

    def files(self, stem, count):
        return [self.system.path / f"{stem}-{i}" for i in range(count)]

    def measure(self, row, action):
        """Records and returns what `action` gives, with what the disks did for it."""
        self.disks.settle()
        self.disks.reset()
        value = action()
        self.disks.settle()
        self.record(row, value, self.disks.counters())
        return value

    def cold(self, row, action):
        """Both filesystems bypass their devices' page cache, so a remount leaves nothing warm."""
        self.system.remount()
        return self.measure(row, action)


class Workload(NamedTuple):
    steps: Callable
    timed_gib: int = 0  # what is on the disks by the end of the last write that is timed
    disks: int = 6
    code: str = None
    mendfs_only: bool = False

    def run(self, trial):
        if self.mendfs_only and not isinstance(trial.system, Mendfs):
            return
        system = copy.copy(trial.system)
        if self.code:
            system.code = self.code
        trial.disks.erase()
        try:
            system.create(trial.disks.loops[: self.disks])
            self.steps(trial._replace(system=system))
        finally:
            system.unmount()


def together(action, items):
    with ThreadPoolExecutor(len(items)) as threads:
        return list(threads.map(action, items))


def write(file, size, block=MIB):
    with opened(file) as descriptor:
        for _ in range(size // block):
            os.write(descriptor, memoryview(NOISE)[:block])
        os.fsync(descriptor)


def write_speed(files, size, block=MIB):
    passed = seconds(lambda: together(lambda file: write(file, size, block), files))
    return len(files) * size / MIB / passed


def read(file, patience=PATIENCE, rate=float("inf")):
    """Seconds, from start to end as cat reads, at no more than `rate` bytes a second."""
    start, done, buffer = time.perf_counter(), 0, bytearray(128 * KIB)
    with open(file, "rb", buffering=0) as stream:
        while time.perf_counter() < start + patience and (count := stream.readinto(buffer)):
            done += count
            if (early := start + done / rate - time.perf_counter()) > 0:
                time.sleep(early)
    return (time.perf_counter() - start) * file.stat().st_size / done


def stream(trial):
    file = trial.system.path / "data"
    trial.measure(WRITER, lambda: write_speed([file], GIB))
    trial.cold(STREAM, lambda: GIB / MIB / read(file))
    trial.record(STREAM_FETCHED, trial.disks.total("bytes_read") / GIB)


def player(trial):
    file, size = trial.system.path / "film", 128 * MIB
    write(file, size)
    write(trial.system.path / "next", size)  # for a read-ahead that does not stop at the end

    def play():
        read(file, rate=5 * MIB)
        trial.disks.settle()
        return trial.disks.total("bytes_read") / size

    trial.cold(PLAYER, play)


def writers(trial):
    files = trial.files("data", 4)
    trial.measure(WRITERS, lambda: write_speed(files, 256 * MIB, 128 * KIB))
    trial.cold(ONE_OF_FOUR, lambda: read(files[1]))


def logs(trial):
    files = trial.files("log", 8)
    with contextlib.ExitStack() as stack:
        descriptors = [stack.enter_context(opened(file)) for file in files]
        for _ in range(32 * MIB // (4 * KIB)):
            for descriptor in descriptors:
                os.write(descriptor, NOISE[: 4 * KIB])
    trial.cold(ONE_LOG, lambda: read(files[3]))


def torrent(trial):
    file, piece, block = trial.system.path / "torrent", 256 * KIB, 16 * KIB
    starts = list(range(0, 128 * MIB, piece))
    random.Random(0).shuffle(starts)
    with opened(file) as descriptor:
        for first in range(0, len(starts), 8):
            for within in range(0, piece, block):
                for start in starts[first:first + 8]:
                    os.pwrite(descriptor, NOISE[:block], start + within)
    as_written = trial.cold(TORRENT, lambda: read(file))

    if not isinstance(trial.system, Mendfs):
        trial.record(DEFRAGMENTED, as_written, trial.disks.counters())
    elif "defrag" in trial.system.command("--help").stdout:
        trial.system.command("defrag", file, timeout=900)
        trial.cold(DEFRAGMENTED, lambda: read(file))


def readers(trial):
    files = trial.files("data", 8)
    for file in files:
        write(file, 64 * MIB)
    trial.cold(READERS, lambda: max(together(read, files)))


def fsync(trial):
    file, size = trial.system.path / "data", 64 * MIB
    write(file, size)
    options = f"--size={size}", "--fsync=1", *for_seconds(4)
    trial.measure(FSYNC, lambda: fio(file, "randwrite", "4k", *options))


def archive_seconds(trial, *options):
    """Cut off like a read. tar would not read the files for an archive that is /dev/null."""
    start, done = time.perf_counter(), 0
    command = ["tar", "c", *options, "-C", trial.system.path, "tree"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as tar:
        while chunk := tar.stdout.read(64 * KIB):
            done += len(chunk)
            if (passed := time.perf_counter() - start) > PATIENCE:
                tar.terminate()
                return passed * trial.archive.stat().st_size / done
    assert tar.returncode == 0
    return time.perf_counter() - start


def unpack(trial):
    run("tar", "xf", trial.archive, "-C", trial.system.path)


def tree(trial):
    top = trial.system.path / "tree"
    unpack(trial)
    trial.cold(TAR, lambda: archive_seconds(trial))
    trial.cold(SORTED, lambda: archive_seconds(trial, "--sort=name"))
    trial.cold(DU, lambda: seconds(lambda: run("du", "-s", top)))
    trial.cold(REMOVE, lambda: seconds(lambda: (run("rm", "-rf", top), trial.system.sync())))


@contextlib.contextmanager
def busy_loops(count):
    loops = [subprocess.Popen(["sh", "-c", "while :; do :; done"]) for _ in range(count)]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def busy(trial):
    def archive_under_load():
        with busy_loops(4):
            return archive_seconds(trial)

    unpack(trial)
    trial.cold(BUSY, archive_under_load)


def lookups(trial):
    """Each name is new, so that the kernel has to ask, and absent, so that no inode is read."""
    top, warm, rng = trial.system.path / "tree", trial.system.path / "warm", random.Random(0)
    warm.mkdir()
    for directory in (top / rng.randbytes(8).hex() for _ in range(400)):
        directory.mkdir(parents=True)
        for _ in range(100):
            os.mknod(directory / rng.randbytes(50).hex())

    def look_up():
        time.sleep(LOOKUP_PACE)
        return seconds(lambda: os.path.exists(warm / rng.randbytes(8).hex()))

    def share_that_waits():
        for _ in range(100):
            look_up()
        times = []
        with subprocess.Popen(["du", "-s", top], stdout=subprocess.DEVNULL) as du:
            while du.poll() is None:
                times.append(look_up())
        assert du.returncode == 0
        # Those that fell due while one waited would have waited too.
        waiting = [passed / LOOKUP_PACE for passed in times if passed > LEAST_SEEK]
        return 100 * sum(waiting) / (sum(waiting) + len(times) - len(waiting))

    trial.cold(LOOKUPS, share_that_waits)


def losses(trial):
    system, file = trial.system, trial.system.path / "data"
    write(file, GIB)
    system.lose(1)
    trial.measure(REBUILD, lambda: seconds(system.rebuild))
    system.lose(2)
    trial.measure(DEGRADED, lambda: GIB / MIB / read(file, patience=10))


def spread(trial):
    def repair():
        passed = seconds(lambda: system.command("repair", system.path, status=None, timeout=900))
        costs = system.status()["repair"]["overall"]
        assert costs["stripes"] and not costs["failed_stripes"], costs
        return costs["rebuilt_bytes"] / passed / BYTES_PER_SECOND

    system = trial.system
    write(system.path / "data", 4 * GIB)
    system.lose(1)
    trial.measure(SPREAD, repair)


def memory(trial):
    old, new, size = trial.files("old", 64), trial.files("new", 64), 16 * MIB
    for file in old:
        write(file, size)

    def peak():
        together(lambda f: read(f) if f in old else write(f, size, 128 * KIB), old + new)
        return trial.system.memory() / MIB

    trial.cold(MEMORY, peak)


WORKLOADS = {
    "stream": Workload(stream, timed_gib=2),
    "player": Workload(player, mendfs_only=True),
    "writers": Workload(writers, timed_gib=2),
    "logs": Workload(logs),
    "torrent": Workload(torrent),
    "readers": Workload(readers),
    "fsync": Workload(fsync),
    "tree": Workload(tree),
    "busy": Workload(busy),
    "lookups": Workload(lookups, mendfs_only=True),
    "losses": Workload(losses, timed_gib=2),
    "spread": Workload(spread, timed_gib=7, disks=12, code="less:8+3", mendfs_only=True),
    "memory": Workload(memory, mendfs_only=True),
}
