"""How the costs grow with ten times the data, and with ten times the files."""

import os
import random
import threading
import time

from measure import Samples, fio, print_table, seconds, stream
from rig import GIB, MIB, mendfs, run
from systems import Mendfs, disks

SAMPLE = 10_000


def measure_data(pool, size, record):
    file = pool.path / "data"
    record("write, MiB/s", stream(file, "write", size, "--end_fsync=1"))
    record("daemon while writing, MiB", pool.memory() / MIB)
    pool.cold()
    record("cold read, MiB/s", stream(file, "read", size))
    record("daemon while reading, MiB", pool.memory() / MIB)
    pool.lose(1)
    record("rebuild one node, s", seconds(pool.rebuild))
    pool.unmount()
    record("fsck, s", seconds(lambda: mendfs("fsck", *pool.nodes)))
    record("fsck --data, s", seconds(lambda: mendfs("fsck", "--data", *pool.nodes)))


def data(rig, rounds):
    loops, samples = disks(rig), Samples()
    pool = Mendfs(rig.directory("mnt"))
    for _ in range(rounds):
        for size in 1, 10:
            try:
                pool.create(loops)
                measure_data(pool, size * GIB, samples.recorder(size))
            finally:
                pool.unmount()
    print_table([f"median of {rounds}", "1 GiB", "10 GiB", "ratio"], samples.compared(1, 10))


def make_file(path):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    os.write(descriptor, b"a hundred bytes" * 7)
    os.close(descriptor)


def each(action, paths):
    """Microseconds for one."""
    return 1e6 * seconds(lambda: [action(path) for path in paths]) / len(paths)


def neighbours(names, count):
    start = random.randrange(len(names) - count)
    return names[start:start + count]


def measure_files(pool, names, record):
    """Works on samples of the files, and leaves them as they were."""
    for order, choose in ("in order", neighbours), ("at random", random.sample):
        pool.unmount()
        record("mount, s", seconds(pool.mount))
        each(os.stat, choose(names, SAMPLE))
        pool.forget()
        record(f"stat {order}, µs", each(os.stat, choose(names, SAMPLE)))
        pool.forget()
        paths = choose(names, SAMPLE)
        record(f"unlink {order}, µs", each(os.unlink, paths))
        record(f"create and write {order}, µs", each(make_file, paths))


def files(rig, rounds):
    loops, pool = disks(rig), Mendfs(rig.directory("mnt"))
    random.seed(1)
    for title, directories in ("in 1,000 directories", 1000), ("in one directory", 1):
        samples, names = Samples(), []
        try:
            pool.create(loops)
            for number in range(directories):
                (pool.path / str(number)).mkdir()
            for count in 100_000, 1_000_000:
                for number in range(len(names), count):
                    directory = number * directories // count
                    names.append(f"{pool.path}/{directory}/{random.getrandbits(64):x}")
                    make_file(names[-1])
                samples.add("daemon while filling, MiB", count, pool.memory() / MIB)
                for _ in range(rounds):
                    measure_files(pool, names, samples.recorder(count))
        finally:
            pool.unmount()
        print_table([f"files {title}", "100,000", "1,000,000", "ratio"],
                    samples.compared(100_000, 1_000_000))


def longest_wait(directory, action):
    """In milliseconds, of a program that makes and removes a file while `action` runs."""
    acting, longest = threading.Thread(target=action), 0
    acting.start()
    while acting.is_alive():
        path = directory / "probe"
        longest = max(longest, seconds(lambda: (make_file(path), os.unlink(path))))
    return 1000 * longest


def deletion(rig, _):
    pool = Mendfs(rig.directory("mnt"))
    file, other = pool.path / "data", pool.path / "other"

    def delete():
        file.unlink()
        while pool.status()["used_bytes"] > 64 * MIB:
            time.sleep(0.2)

    def punch():
        run("fallocate", "--punch-hole", "--length", 2 * GIB, file)

    def measure(title, action):
        before = pool.memory()
        return [title, longest_wait(other, action), (pool.memory() - before) / MIB]

    try:
        pool.create(disks(rig))
        other.mkdir()
        rows = [measure("otherwise idle", lambda: time.sleep(5))]
        for verb, action in ("punched out", punch), ("deleted", delete):
            fio(file, "randwrite", "4k", "--size=2g", "--end_fsync=1")
            pool.cold()
            rows.append(measure(f"while a file of 524,288 extents is {verb}", action))
    finally:
        pool.unmount()
    print_table(["making and removing a file", "longest wait, ms", "daemon's growth, MiB"], rows)
