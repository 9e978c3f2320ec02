"""What a pool costs in space, and while it does nothing."""

import os
import time
from pathlib import Path

from measure import fio, print_table, seconds
from peers import source_tree
from rig import GIB, MIB, run
from systems import Btrfs, Mendfs, disks

IDLE_SECONDS = 20


def raw_cost_of_trees(system, archive, size):
    """All that is held, and that without what the empty filesystem held."""
    copies, empty = -(-10**9 // size), system.raw_used()
    for copy in range(copies):
        run("tar", "xf", archive, "-C", system.path, f"--one-top-level={copy}")
    system.cold()
    return [used / (copies * size) for used in (system.raw_used(), system.raw_used() - empty)]


def raw_cost_of_stream(system):
    before = sum(node.bytes_written() for node in system.nodes)
    fio(system.path / "data", "write", "1m", "--size=2g", "--end_fsync=1")
    return (sum(node.bytes_written() for node in system.nodes) - before) / (2 * GIB)


def space(rig, _):
    loops, path = disks(rig), rig.directory("mnt")
    tree, columns = source_tree(rig), []
    for system in Mendfs(path), Btrfs(path):
        try:
            system.create(loops)
            columns.append([*raw_cost_of_trees(system, *tree), raw_cost_of_stream(system)])
        finally:
            system.unmount()
    names = "held for 1 GB of source trees", "the same, less the empty pool", "written for a stream"
    print_table(["raw bytes per byte", "mendfs", "btrfs"], zip(names, *columns))


def activity(pool):
    """Seconds on a CPU, and requests of any kind to the disks."""
    threads = Path(f"/proc/{pool.daemon.pid}/task").glob("*/schedstat")
    counts = [Path(f"/sys/block/{node.path.name}/stat").read_text().split() for node in pool.nodes]
    return ({thread: int(thread.read_text().split()[0]) / 1e9 for thread in threads},
            sum(int(fields[i]) for fields in counts for i in (0, 4, 11, 15)))


def idle(rig, _):
    pool = Mendfs(rig.directory("mnt"))
    try:
        pool.create(disks(rig))
        (pool.path / "file").write_bytes(os.urandom(64 * MIB))
        pool.sync()
        time.sleep(IDLE_SECONDS)
        before = activity(pool)
        time.sleep(IDLE_SECONDS)
        after = activity(pool)
    finally:
        pool.unmount()
    busy = sum(spent - before[0].get(thread, 0) for thread, spent in after[0].items())
    print_table([f"idle for {IDLE_SECONDS} s", ""],
                [["share of one CPU, %", 100 * busy / IDLE_SECONDS],
                 ["requests to the disks", after[1] - before[1]]])


def huge(rig, _):
    """A tmpfs holds the images, since ext4 has no files of that size."""
    host, pool = rig.directory("host"), Mendfs(rig.directory("mnt"))
    run("mount", "-t", "tmpfs", "-o", "size=300T", "images", host)
    try:
        images = [host / str(number) for number in range(12)]
        run("truncate", "--size=20TB", *images)
        rows = [["create and mount, s", seconds(lambda: pool.create(images))],
                ["usable, TB", pool.status()["size_bytes"] / 1e12]]
        fio(pool.path / "data", "write", "1m", "--size=1g", "--end_fsync=1")
        rows.append(["daemon after writing 1 GiB, MiB", pool.memory() / MIB])
        pool.unmount()
        rows.append(["mount again, s", seconds(pool.mount)])
    finally:
        pool.unmount()
        run("umount", host)
    print_table(["twelve nodes of 20 TB", ""], rows)
