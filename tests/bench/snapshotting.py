"""What snapshots and shared copies cost, beside btrfs raid6 on the same six devices."""

import os
import statistics
import time

from growth import each, longest_wait, make_file
from measure import Samples, fio, print_table, seconds, stream
from rig import GIB, MENDFS, MIB, run
from systems import Btrfs, Mendfs, disks

POPULATE = MENDFS.parents[1] / "tests/bench/populate"
FILES_PER_DIRECTORY = 1000  # as populate has it


class OurSnapshots(Mendfs):
    def fill(self, count):
        self.unmount()
        run(POPULATE, "files", count, *self.nodes, timeout=900)
        self.mount()

    def take(self, name):
        self.command("snapshot", "create", "--name", name, self.path)

    def diff(self, old, new):
        return self.command("snapshot", "diff", "--from", old, "--to", new, self.path).stdout

    def delete(self, name):
        self.command("snapshot", "delete", "--name", name, "--wait", self.path)


class TheirSnapshots(Btrfs):
    def fill(self, count):
        for start in range(0, count, FILES_PER_DIRECTORY):
            (self.path / str(start)).mkdir()
            for _ in range(min(count - start, FILES_PER_DIRECTORY)):
                make_file(f"{self.path}/{start}/{os.urandom(8).hex()}")
        self.remount()

    def take(self, name):
        run("btrfs", "subvolume", "snapshot", "-r", self.path, self.path / f"@{name}")

    def diff(self, old, new):
        return run("btrfs", "send", "--no-data", "-p", f"@{old}", f"@{new}", cwd=self.path).stdout

    def delete(self, name):
        """A sync wakes the cleaner. `subvolume sync` would look only once a second."""
        run("btrfs", "subvolume", "delete", self.path / f"@{name}")
        while run("btrfs", "subvolume", "list", "-d", self.path).stdout:
            run("btrfs", "filesystem", "sync", self.path)
            time.sleep(0.005)


def files_of(system, directories):
    return [entry.path for number in range(directories)
            for entry in os.scandir(system.path / str(number * FILES_PER_DIRECTORY))]


def time_creation(system, record):
    times = []
    for number in range(9):
        make_file(system.path / f"new-{time.time_ns()}")
        system.sync()
        times.append(seconds(lambda: system.take(f"timed-{number}")))
    record("create, ms", 1000 * statistics.median(times))
    for number in range(len(times)):
        system.delete(f"timed-{number}")


def change(files):
    """Rewrites a third of the files, replaces a third, and renames a third."""
    for path in files[0::3]:
        with open(path, "r+b") as file:
            file.write(b"changed")
    for path in files[1::3]:
        os.unlink(path)
        make_file(path + "n")
    for path in files[2::3]:
        os.rename(path, path + "r")


def time_diff_and_deletion(system, record):
    def measure(verb, action):
        def timed():
            record(f"{verb}, ms", 1000 * seconds(action))

        system.cold()
        longest_wait(other, lambda: time.sleep(0.1))
        record(f"longest wait during {verb}, ms", longest_wait(other, timed))

    other = system.path / "other"
    other.mkdir(exist_ok=True)
    system.take("before")
    change(files_of(system, 6))
    system.take("after")
    measure("diff", lambda: system.diff("before", "after"))
    measure("delete", lambda: system.delete("before"))
    system.delete("after")


def sizes(systems, loops, rounds, divisor):
    counts = 1000, max(100_000 // divisor, 6000), max(1_000_000 // divisor, 60_000)
    samples = Samples()
    for system in systems:
        for count in counts:
            try:
                system.create(loops)
                system.fill(count)
                for _ in range(rounds):
                    time_creation(system, samples.recorder((system.name, count)))
                    if count > counts[0]:
                        time_diff_and_deletion(system, samples.recorder((system.name, count)))
            finally:
                system.unmount()

    columns = [(system.name, count) for system in systems for count in counts]
    rows = [[row, *(samples.median(row, column) for column in columns)]
            for row, _ in samples.rows(columns[1])]
    print_table([f"median of {rounds}", *(f"{name}, {count:,} files" for name, count in columns)],
                rows)


def time_live_tree(system, snapshots, size, record):
    """Each snapshot has a change of its own, so that there is history to be slowed by."""
    file = system.path / "data"
    system.fill(10_000)
    files = files_of(system, 10)
    fio(file, "write", "1m", f"--size={size}", "--end_fsync=1")
    for number in range(1000):
        with open(files[number * 10], "r+b") as small:
            small.write(b"changed")
        if number < snapshots:
            system.take(str(number))

    system.cold()
    record("cold lookup, per second", 1e6 / each(os.stat, files))
    record("cold sequential read, MiB/s", stream(file, "read", size))
    record("sequential write, MiB/s", stream(system.path / "new", "write", size, "--end_fsync=1"))
    record("4 KiB random overwrite, IOPS",
           fio(file, "randwrite", "4k", f"--size={size}", "--io_size=100m", "--end_fsync=1"))
    record("unlink, per second", 1e6 / each(os.unlink, files))
    record("create and write, per second", 1e6 / each(make_file, files))


def live_tree(systems, loops, rounds, divisor):
    samples, many = Samples(), 1000 // divisor
    for turn in range(rounds):
        for system in systems:
            for count in (many, 0) if turn % 2 else (0, many):
                try:
                    system.create(loops)
                    time_live_tree(system, count, max(GIB // divisor, 100 * MIB),
                                   samples.recorder((system.name, count)))
                finally:
                    system.unmount()

    for system in systems:
        print_table([f"{system.name}, median of {rounds}", "no snapshots", f"{many:,}", "speed"],
                    samples.compared((system.name, 0), (system.name, many)))


def bytes_written(loops):
    """To all devices, so with parity and every copy of the metadata."""
    def sectors(loop):
        with open(f"/sys/class/block/{os.path.basename(loop)}/stat") as counters:
            return int(counters.read().split()[6])

    return 512 * sum(map(sectors, loops))


def time_copy(system, size, record):
    source, copy = system.path / "data", system.path / "copy"
    system.cold()
    before = bytes_written(system.nodes)
    record("`cp`, s", seconds(lambda: run("cp", source, copy, timeout=900)))
    record("the sync after it, s", seconds(system.sync))
    written = bytes_written(system.nodes) - before
    record("written to the devices, MiB", written / MIB)
    record("the same, % of the file", 100 * written / size)
    assert copy.stat().st_size == size
    copy.unlink()


def copies(systems, loops, rounds, divisor):
    samples, size = Samples(), 10 * 1024 // divisor * MIB
    for system in systems:
        try:
            system.create(loops)
            fio(system.path / "data", "write", "1m", f"--size={size}", "--end_fsync=1")
            for _ in range(rounds):
                time_copy(system, size, samples.recorder(system.name))
        finally:
            system.unmount()
    names = [system.name for system in systems]
    print_table([f"a file of {size / GIB:g} GiB, median of {rounds}", *names], samples.rows(*names))


def measure(rig, rounds, divisor=1, alone=False):
    path, loops = rig.directory("mnt"), disks(rig)
    systems = [OurSnapshots(path), *([] if alone else [TheirSnapshots(path)])]
    for part in sizes, live_tree, copies:
        part(systems, loops, rounds, divisor)
