"""Compression on real mounts: what programs see, and what status says."""

import errno
import os
import random
import re

from rig import KIB, MIB, fails_with, mendfs, run, snapshot


def prose(seed, size):
    rng = random.Random(seed)
    lines = [rng.randbytes(20).hex().encode() + b"\n" for _ in range(100)]
    return b"".join(rng.choices(lines, k=size // 41 + 1))[:size]


def test_files_keep_their_plain_sizes_and_status_shows_the_saving(rig):
    pool = rig.create(3, "rs:2+1").mount()
    for i in range(100):
        (pool.path / str(i)).write_bytes(prose(i % 3, 40 * KIB))
    plain, before, du = 4000 * KIB, snapshot(pool.path), run("du", "-s", pool.path).stdout
    assert pool.status()["compression"] == {"plain_bytes": plain, "stored_bytes": plain}
    assert "compressed" not in pool.command("status").stdout

    report = pool.json("policy", "--compress", "zstd", "--rewrite")
    assert (report["rewritten_files"], report["rewritten_bytes"]) == (100, plain)
    pool.remount(nodes=pool.nodes[1:])
    assert snapshot(pool.path) == before and run("du", "-s", pool.path).stdout == du

    figures = pool.status()["compression"]
    assert figures["plain_bytes"] == plain and figures["stored_bytes"] < plain / 5
    ratio = f"{plain / figures['stored_bytes']:.1f}"
    assert f"compressed {ratio} to 1" in pool.command("status", status=None).stdout
    metrics = pool.command("status", "--prometheus", status=None).stdout
    for key, value in figures.items():
        assert re.search(rf"^mendfs_compression_{key}{{.*}} {value}$", metrics, re.M)


def test_the_sizes_of_snapshots_are_said_to_be_plain(rig):
    pool = rig.create(3, "rs:2+1").mount()
    (pool.path / "text").write_bytes(prose(1, MIB))
    pool.command("snapshot", "create")
    assert "compression" not in pool.command("snapshot", "list").stdout

    pool.command("policy", "--compress", "zstd", "--rewrite")
    (pool.path / "text").write_bytes(b"")
    listed = pool.json("snapshot", "list")
    assert listed["compressed"] and listed["snapshot_bytes"] == MIB > pool.status()["used_bytes"]
    assert "sizes before compression" in pool.command("snapshot", "list").stdout


def test_df_promises_only_what_random_data_can_have(rig):
    pool = rig.create(3, "rs:2+1", size=24 * MIB).mount()
    mendfs("policy", "--compress", "zstd", pool.path)
    size = os.statvfs(pool.path).f_blocks * 4 * KIB
    (pool.path / "text").write_bytes(prose(1, MIB) * (size // MIB + 8))
    pool.remount()

    promised = os.statvfs(pool.path).f_bavail * 4 * KIB
    assert size / 2 < promised < size
    rng = random.Random(1)
    with open(pool.path / "noise", "wb", buffering=0) as file, fails_with(errno.ENOSPC):
        while True:
            file.write(rng.randbytes(64 * KIB))
    assert (pool.path / "noise").stat().st_size > promised - 64 * KIB
    pool.unmount()
    pool.fsck("--data")
