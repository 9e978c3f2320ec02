"""mendfs beside btrfs raid6 on the same six devices, with the limits that FUSE and they set."""

import tarfile
from pathlib import Path

from measure import Samples, fio, for_seconds, print_table, seconds, speed, stream
from rig import GIB, run
from systems import Btrfs, Mendfs, NullFuse, disks

FILE_BYTES = 2 * GIB
SIZE, FOUR_JOBS = f"--size={FILE_BYTES}", ("--numjobs=4", *for_seconds(3))
WRITE, READ = "sequential write with final fsync, MiB/s", "cold sequential read, MiB/s"
DEGRADED = "the same, two nodes gone, MiB/s"
RANDOM_READ, OVERWRITE = "4 KiB random read, 4 jobs, IOPS", "4 KiB random overwrite, IOPS"
FSYNC = "4 KiB write + fsync, IOPS"
UNTAR, TAR, REMOVE = "untar + sync, s", "cold `tar c`, s", "`rm -rf` + sync, s"
REBUILD = {1: "rebuild one node, s", 2: "rebuild two nodes, s"}
ROWS = [*REBUILD.values(), WRITE, READ, DEGRADED, RANDOM_READ, OVERWRITE, FSYNC, UNTAR, TAR, REMOVE]


def source_tree(rig):
    """An archive of this machine's headers, without links."""
    archive = rig.path("tree")
    with tarfile.open(archive, "w") as out:
        out.add("/usr/include", "tree", filter=lambda e: e if e.isfile() or e.isdir() else None)
        files = sum(entry.isfile() for entry in out.getmembers())
        size = sum(entry.size for entry in out.getmembers())
    print(f"The tree has {files:,} files and {size / 1e6:.0f} MB.\n")
    return archive, size


def streams(system, record, _):
    file = system.path / "data"
    record(WRITE, stream(file, "write", FILE_BYTES, "--end_fsync=1"))
    system.cold()
    record(READ, stream(file, "read", FILE_BYTES))


def small_blocks(system, record, _):
    file = system.path / "data"
    if not file.exists():
        fio(file, "write", "1m", SIZE, "--end_fsync=1")
    system.cold()
    record(RANDOM_READ, fio(file, "randread", "4k", SIZE, *FOUR_JOBS))
    record(FSYNC, fio(file, "randwrite", "4k", SIZE, "--fsync=1", *for_seconds(3)))
    record(OVERWRITE, fio(file, "randwrite", "4k", SIZE, "--io_size=400m", "--end_fsync=1"))


def trees(system, record, archive):
    Path(archive).read_bytes()
    record(UNTAR, seconds(lambda: (run("tar", "xf", archive, "-C", system.path), system.sync())))
    system.cold()
    record(TAR, seconds(lambda: run("sh", "-c", "tar c tree | wc -c", cwd=system.path)))
    record(REMOVE, seconds(lambda: (run("rm", "-rf", system.path / "tree"), system.sync())))


def losses(system, record, _):
    file = system.path / "data"
    if isinstance(system, NullFuse):
        return
    fio(file, "write", "1m", SIZE, "--end_fsync=1")
    for count in REBUILD:
        system.lose(count)
        system.cold()
        if count == 2:
            record(DEGRADED, stream(file, "read", FILE_BYTES, "--runtime=4"))
            system.cold()
        record(REBUILD[count], seconds(system.rebuild))


def raw_devices(loops, record):
    """Sequential writes count the data alone, four sixths, as for the filesystems."""
    six, four = (":".join(map(str, loops[:count])) for count in (6, 4))
    deep = "--direct=1", "--ioengine=io_uring", "--iodepth=12"
    record(WRITE, fio(six, "write", "1m", "--size=3g", "--end_fsync=1", *deep) * 4 / 6)
    record(READ, fio(four, "read", "1m", SIZE, *deep))
    record(RANDOM_READ, fio(four, "randread", "4k", SIZE, "--direct=1", *FOUR_JOBS))


WORKLOADS = {"streams": streams, "blocks": small_blocks, "trees": trees, "losses": losses}


def print_peers(samples, rounds):
    rows, columns = [], ["mendfs", "btrfs", "null FUSE", "devices"]
    for row in ROWS:
        ours, theirs, *limits = (samples.median(row, column) for column in columns)
        if ours:
            rows.append([row, ours, theirs, speed(row, ours, theirs), *limits])
    print_table([f"median of {rounds}", "mendfs", "btrfs", "speed", "null FUSE", "devices"], rows)


def print_changes(samples, rounds):
    rows = []
    for row in ROWS:
        if ours := samples.median(row, "mendfs"):
            theirs = samples.median(row, "baseline")
            rows.append([row, ours, theirs, speed(row, ours, theirs)])
    print_table([f"median of {rounds}", "mendfs", "baseline", "speed"], rows)


def compare(rig, rounds, workloads, baseline=None, alone=False):
    """`baseline` is another mendfs program, which takes its turns like the rest."""
    loops = disks(rig)
    archive = source_tree(rig)[0] if "trees" in workloads else None
    path, samples = rig.directory("mnt"), Samples()
    systems = [Mendfs(path)]
    systems += [Mendfs(path, program=baseline, name="baseline")] if baseline else []
    systems += [] if alone else [Btrfs(path), NullFuse(path)]

    for turn in range(rounds):
        if "streams" in workloads and not alone:
            raw_devices(loops, samples.recorder("devices"))
        for workload in workloads:
            for system in systems if turn % 2 else reversed(systems):
                try:
                    system.create(loops)
                    WORKLOADS[workload](system, samples.recorder(system.name), archive)
                finally:
                    system.unmount()

    if baseline:
        print_changes(samples, rounds)
    if not (baseline and alone):
        print_peers(samples, rounds)
