"""What it takes to start anything on a pool of millions of files or stripes.

Each pool is a set of sparse images in an XFS filesystem, which is itself a file and may be kept.
ext4 has no files of 20 TB, and XFS can clone the images, so that no measurement changes a pool.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from measure import Samples, print_table, seconds
from rig import GIB, MENDFS, MIB, is_mounted, mendfs, run, wait_until
from systems import Mendfs

PATIENCE = 3600


class Shape(NamedTuple):
    kind: str
    count: int
    code: str
    nodes: int
    node_bytes: int

    def __str__(self):
        return f"{self.count:,} {self.kind}"


def shapes(divisor):
    return [Shape("files", 1_000_000 // divisor, "clay:4+2", 6, 256 * GIB),
            Shape("files", 10_000_000 // divisor, "clay:4+2", 6, 256 * GIB),
            Shape("stripes", 2_000_000 // divisor, "clay:10+2", 12, 20 * 10**12)]


@contextlib.contextmanager
def mounted(rig, image):
    loop, host = rig.loop(image=image), rig.directory("host")
    run("mount", "-o", "discard,nouuid", loop, host)
    try:
        yield host
    finally:
        # The kernel ends a killed daemon's requests, and closes its files, after the daemon.
        try:
            wait_until(lambda: run("umount", host, status=None).returncode == 0, f"{host} is free")
        finally:
            if is_mounted(host):
                run("umount", "--lazy", host)
        loop.detach()


def blank(path, size):
    run("truncate", "--size", size, path)
    return path


def populated(rig, shape, directory):
    """The filesystem that holds the pool. It gets its name only once it is complete."""
    image = directory / f"{shape.count}-{shape.kind}.xfs"
    if image.exists():
        return image

    print(f"making a pool of {shape}", file=sys.stderr)
    partial = image.with_suffix(".partial")
    partial.unlink(missing_ok=True)
    run("mkfs.xfs", "-m", "reflink=1", blank(partial, 64 * GIB))
    with mounted(rig, partial) as host:
        (host / "pool").mkdir()
        nodes = [blank(host / "pool" / f"{i:02}", shape.node_bytes) for i in range(shape.nodes)]
        mendfs("create", "--code", shape.code, *nodes)
        run(MENDFS.parents[1] / "tests/bench/populate", shape.kind, shape.count, *nodes,
            timeout=PATIENCE)
    return partial.rename(image)


def start(*arguments):
    return subprocess.Popen([MENDFS, *map(str, arguments)], stdout=subprocess.DEVNULL,
                            stderr=subprocess.DEVNULL)


def seconds_until(condition, since):
    while not condition():
        assert time.perf_counter() < since + PATIENCE, "it never started"
        time.sleep(0.01)
    return time.perf_counter() - since


@contextlib.contextmanager
def cloned(host, path):
    """A copy of the pool, not yet mounted. Its daemon is killed in the middle of its work."""
    pool, copy = Mendfs(path), host / "copy"
    shutil.rmtree(copy, ignore_errors=True)
    run("cp", "--recursive", "--reflink=always", host / "pool", copy)
    run("sync", "--file-system", copy)
    pool.nodes = sorted(copy.iterdir())
    try:
        yield pool
    finally:
        if pool.daemon:
            pool.daemon.kill()
            pool.daemon.wait()
        if is_mounted(path):
            run("umount", "--lazy", path)
        shutil.rmtree(copy)


def measure_fsck(nodes, record):
    since = time.perf_counter()
    with subprocess.Popen([MENDFS, "fsck", "--json", *nodes], stdout=subprocess.PIPE) as process:
        report = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    record("fsck, s", time.perf_counter() - since)
    record("fsck's peak, MiB", usage.ru_maxrss / 1024)
    assert report["exit_status"] == 0, report


def measure_scrub(pool, record):
    record("mount, s", seconds(pool.mount))
    record("status, s", seconds(pool.status))
    record("the daemon's peak once mounted, MiB", pool.memory() / MIB)

    since, scrub = time.perf_counter(), start("scrub", pool.path)
    record("scrub: catalog and first stripe done, s", seconds_until(
        lambda: scrub.poll() is not None or pool.status()["scrub_unfinished"], since))
    record("the daemon's peak by then, MiB", pool.memory() / MIB)
    assert scrub.poll() in (None, 0)
    scrub.kill()
    scrub.wait()


def measure_repair(pool, shape, record):
    def has_rebuilt(what):
        return lambda: pool.status()["repair"]["overall"][what]

    pool.lost = pool.nodes[1:2]
    record("mount with a node gone, s", seconds(pool.mount))
    record("status with a node gone, s", seconds(pool.status))

    since = time.perf_counter()
    new = blank(pool.nodes[1].with_name("new"), shape.node_bytes)
    mendfs("replace", "--node", 1, "--with", new, pool.path)
    record("replace: first bytes rebuilt, s", seconds_until(has_rebuilt("rebuilt_bytes"), since))
    record("replace: catalog and first stripe done, s",
           seconds_until(has_rebuilt("stripes"), since))
    record("the daemon's peak while repairing, MiB", pool.memory() / MIB)


def measure(rig, rounds, directory=None, divisor=1):
    directory, path, samples = Path(directory or rig.root), rig.directory("mnt"), Samples()
    directory.mkdir(parents=True, exist_ok=True)
    all_shapes = shapes(divisor)
    for shape, image in [(shape, populated(rig, shape, directory)) for shape in all_shapes]:
        record = samples.recorder(shape)
        with mounted(rig, image) as host:
            for _ in range(rounds):
                measure_fsck(sorted((host / "pool").iterdir()), record)
                with cloned(host, path) as pool:
                    measure_scrub(pool, record)
                with cloned(host, path) as pool:
                    measure_repair(pool, shape, record)

    rows = [[name, small, large, f"{large / small:.1f}×", stripes]
            for name, small, large, stripes in samples.rows(*all_shapes)]
    small, large, stripes = map(str, all_shapes)
    print_table([f"median of {rounds}", small, large, "ratio", stripes], rows)
