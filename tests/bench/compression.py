"""A pool that compresses, beside one that does not and btrfs with compress=zstd:1."""

import os

from footprint import raw_cost_of_trees
from measure import Samples, fio, print_table, seconds, speed, stream, warm_memory
from peers import FILE_BYTES, SIZE, source_tree
from rig import MIB
from systems import Btrfs, Mendfs, disks

SMALL_READS = 2000
TREES = "1 GB of source trees, raw bytes per byte"
TEXT_WRITE, TEXT_READ = "stream of source, write with fsync, MiB/s", "the same, cold read, MiB/s"
NOISE_WRITE, NOISE_SPACE = "random data, write with fsync, MiB/s", "the same, raw bytes per byte"
NOISE_READ = "the same, KiB from the disks for a 4 KiB read"
AIMS = {TEXT_WRITE: (0, 1), TEXT_READ: (0, 1), NOISE_WRITE: (0.9, 0)}  # beside plain and btrfs


def trees(system, record, tree):
    record(TREES, raw_cost_of_trees(system, *tree)[0])


def write_repeated(path, contents):
    whole = len(contents) // MIB * MIB
    with open(path, "wb", buffering=0) as file:
        for offset in range(0, FILE_BYTES, MIB):
            file.write(contents[offset % whole:][:MIB])
        os.fsync(file.fileno())


def text(system, record, tree):
    """The tree's archive, over and over: fio's own data compresses as nothing real does."""
    file, contents = system.path / "text", memoryview(tree[0].read_bytes())
    warm_memory(FILE_BYTES)
    record(TEXT_WRITE, FILE_BYTES / MIB / seconds(lambda: write_repeated(file, contents)))
    system.cold()
    record(TEXT_READ, stream(file, "read", FILE_BYTES))


def noise(system, record, _):
    file, empty = system.path / "noise", system.raw_used()
    record(NOISE_WRITE, stream(file, "write", FILE_BYTES, "--end_fsync=1"))
    system.cold()
    record(NOISE_SPACE, (system.raw_used() - empty) / FILE_BYTES)
    before = sum(node.bytes_read() for node in system.nodes)
    fio(file, "randread", "4k", SIZE, f"--number_ios={SMALL_READS}")
    read = sum(node.bytes_read() for node in system.nodes) - before
    record(NOISE_READ, read / SMALL_READS / 1024)


def measure(rig, rounds):
    """The trees take the same space each time, so they are measured once."""
    loops, path, samples = disks(rig), rig.directory("mnt"), Samples()
    tree = source_tree(rig)
    systems = [Mendfs(path, "4+2", name="zstd", flags=["--compress", "zstd"]),
               Mendfs(path, "4+2", name="plain"), Btrfs(path, ["compress=zstd:1"])]

    for turn in range(rounds):
        for workload in [text, noise] if turn else [trees, text, noise]:
            for system in reversed(systems) if turn % 2 else systems:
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
