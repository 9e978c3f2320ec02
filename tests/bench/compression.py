"""A pool that compresses, beside btrfs with compress=zstd:1, and for random data a plain pool."""

import os

from footprint import raw_cost_of_trees
from measure import Samples, fio, print_table, seconds, speed, stream, warm_memory
from peers import source_tree
from rig import GIB, MIB
from systems import Btrfs, Mendfs, disks

FILE_BYTES, SMALL_READS = GIB, 2000
TREES = "1 GB of source trees, raw bytes per byte"
TEXT_WRITE, TEXT_READ = "stream of source, write with fsync, MiB/s", "the same, cold read, MiB/s"
NOISE_WRITE, NOISE_SPACE = "random data, write with fsync, MiB/s", "the same, raw bytes per byte"
NOISE_READ = "the same, KiB from the disks for a 4 KiB read"
FILM_WRITE = "fio's data, which shrinks by 4%, write, MiB/s"

# Beside the plain pool, and beside btrfs.
AIMS = {TEXT_WRITE: (0, 1), TEXT_READ: (0, 1), NOISE_WRITE: (0.9, 0), FILM_WRITE: (0.9, 0)}


def trees(system, record, tree):
    record(TREES, raw_cost_of_trees(system, *tree)[0])


def write_repeated(path, contents):
    """Returns MiB/s."""
    view, whole = memoryview(contents), len(contents) // MIB * MIB

    def write():
        with open(path, "wb", buffering=0) as file:
            for offset in range(0, FILE_BYTES, MIB):
                file.write(view[offset % whole:][:MIB])
            os.fsync(file.fileno())

    warm_memory(FILE_BYTES)
    return FILE_BYTES / MIB / seconds(write)


def text(system, record, tree):
    """The tree's archive, over and over: fio's own data compresses as nothing real does."""
    file = system.path / "text"
    record(TEXT_WRITE, write_repeated(file, tree[0].read_bytes()))
    system.cold()
    record(TEXT_READ, stream(file, "read", FILE_BYTES))


def noise(system, record, _):
    file, empty = system.path / "noise", system.raw_used()
    record(NOISE_WRITE, write_repeated(file, os.urandom(64 * MIB)))
    system.cold()
    record(NOISE_SPACE, (system.raw_used() - empty) / FILE_BYTES)
    before = sum(node.bytes_read() for node in system.nodes)
    fio(file, "randread", "4k", f"--size={FILE_BYTES}", f"--number_ios={SMALL_READS}")
    read = sum(node.bytes_read() for node in system.nodes) - before
    record(NOISE_READ, read / SMALL_READS / 1024)
    record(FILM_WRITE, stream(system.path / "film", "write", FILE_BYTES, "--end_fsync=1"))


def measure(rig, rounds):
    """The trees take the same space each time, so they are measured once."""
    loops, path, samples = disks(rig), rig.directory("mnt"), Samples()
    tree = source_tree(rig)
    pair = [Mendfs(path, "4+2", name="zstd", flags=["--compress", "zstd"]),
            Btrfs(path, ["compress=zstd:1"])]
    entrants = {trees: pair, text: pair, noise: [Mendfs(path, "4+2", name="plain"), *pair]}

    for turn in range(rounds):
        for workload in [text, noise] if turn else entrants:
            for system in reversed(entrants[workload]) if turn % 2 else entrants[workload]:
                try:
                    system.create(loops)
                    workload(system, samples.recorder(system.name), tree)
                finally:
                    system.unmount()

    rows = [[row, ours, *others,
             *(speed(row, ours, other, aim) for other, aim in zip(others, AIMS[row]))]
            if row in AIMS else [row, ours, *others, "", ""]
            for row, ours, *others in samples.rows("zstd", "plain", "btrfs")]
    print_table([f"median of {rounds}", "zstd", "plain", "btrfs", "to plain", "to btrfs"], rows)
