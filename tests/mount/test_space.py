"""What df promises, what a full pool can still do, and what the cleaner gets back."""

import errno
import itertools
import mmap
import os
import random
import shutil

import pytest
from rig import KIB, LONG, MIB, fails_with, fill, opened, snapshot, wait_until, write_random

NOISE = random.Random(1).randbytes(2 * MIB)


def available(path):
    space = os.statvfs(path)
    return space.f_bavail * space.f_frsize


def piece(number, size):
    start = number * 4099 % MIB
    return NOISE[start:start + size]


def fill_up(path, size=256 * KIB):
    """Appends until a write says ENOSPC. What was accepted before must then be durable."""
    with opened(path) as file:
        with fails_with(errno.ENOSPC):
            for number in itertools.count():
                os.write(file, piece(number, size))
        os.fsync(file)
    return path.stat().st_size


def fill_with_files(directory):
    """Returns how many are whole."""
    with fails_with(errno.ENOSPC):
        for count in itertools.count():
            (directory / str(count)).write_bytes(piece(count, 100 * KIB))
    return count


def add_metadata(path):
    os.mknod(path)
    os.setxattr(path, "user.large", NOISE[:60 * KIB])


def assert_filled(path, length, size=256 * KIB):
    expected = b"".join(piece(number, size) for number in range(length // size + 1))
    assert path.read_bytes() == expected[:length]


@pytest.mark.parametrize("code, sizes", [
    ("4+2", [24] * 6),
    ("rs:2+1", [16, 16, 32, 48]),
    ("rs:2+2", [16, 24, 24, 32, 200]),
])
def test_what_df_promises_can_be_written(rig, code, sizes):
    pool = rig.create([rig.image(size * MIB) for size in sizes], code).mount()
    promised = available(pool.path)
    written = fill_up(pool.path / "file")
    assert 0.95 <= written / promised <= 1.05
    assert available(pool.path) < MIB
    assert pool.status()["used_bytes"] == written
    assert_filled(pool.remount().path / "file", written)


def test_small_synced_files_get_most_of_what_df_promises(rig):
    pool = rig.create(size=16 * MIB).mount()
    promised, written = available(pool.path), 0
    with fails_with(errno.ENOSPC):
        for number in itertools.count():
            with opened(pool.path / str(number)) as file:
                written += os.write(file, piece(number, 70001))
                if number % 8 == 0:
                    os.fsync(file)
    assert written >= 0.95 * promised


def test_a_full_pool_can_still_delete_truncate_unmount_and_repair(rig):
    pool = rig.create(size=24 * MIB).mount()
    tree = fill(pool.path, seed=1)
    written = fill_up(pool.path / "file")
    fill_up(pool.path / "crumbs", 1000)
    os.rename(tree, pool.path / "renamed")
    os.chmod(pool.path / "file", 0o600)

    pool.remount(nodes=pool.nodes[2:])
    pool.replace(dict(enumerate(rig.nodes(2))))
    assert pool.status()["state"] == "healthy"
    assert_filled(pool.remount(nodes=pool.nodes[:4]).path / "file", written)

    os.truncate(pool.remount().path / "file", written // 2)
    promised = available(pool.path)
    assert fill_up(pool.path / "second") >= 0.95 * promised > written / 3
    shutil.rmtree(pool.path / "renamed")
    write_random(pool.path / "third", 5 * MIB, seed=1)
    pool.unmount()
    pool.fsck("--data")


@pytest.mark.parametrize("lost", [0, 2])
def test_a_write_after_deletions_waits_for_the_cleaner(rig, lost):
    pool = rig.create(size=24 * MIB)
    pool.mount(nodes=pool.nodes[lost:])
    count = fill_with_files(pool.path)

    # No stripe becomes wholly dead.
    for number in range(0, count, 3):
        (pool.path / str(number)).unlink()
    assert fill_up(pool.path / "file") >= 0.95 * count // 3 * 100 * KIB
    pool.remount(nodes=pool.nodes[lost:])
    assert all((pool.path / str(number)).read_bytes() == piece(number, 100 * KIB)
               for number in range(count) if number % 3)


def test_a_deleted_file_s_space_can_be_allocated_at_once(rig):
    file = rig.create(size=16 * MIB).mount().path / "file"
    written = fill_up(file)
    file.unlink()
    with opened(file) as descriptor:
        os.posix_fallocate(descriptor, 0, written - MIB)
    assert file.stat().st_size == written - MIB


def test_mapped_pages_that_find_no_room_fail_msync_and_spoil_nothing(rig):
    pool = rig.create(size=16 * MIB).mount()
    written = fill_up(pool.path / "file")
    with opened(pool.path / "sparse") as file:
        os.ftruncate(file, MIB)
        with mmap.mmap(file, MIB) as mapped, fails_with(errno.ENOSPC):
            mapped[:] = NOISE[:MIB]
            mapped.flush()
    assert_filled(pool.remount().path / "file", written)


def test_the_catalog_s_flight_from_lost_nodes_leaves_the_cleaner_room(rig):
    pool = rig.create(size=16 * MIB).mount()
    for number in range(80):
        add_metadata(pool.path / f"large-{number}")
    count = fill_with_files(pool.path)
    pool.remount(nodes=pool.nodes[2:]).command("repair", status=None)
    pool.replace(dict(enumerate(rig.nodes(2))))
    assert pool.status()["state"] == "healthy"

    for number in range(0, count, 2):
        (pool.path / str(number)).unlink()
    pool.sync()
    promised = available(pool.path)
    assert fill_up(pool.path / "file") >= 0.95 * promised > 0


def test_metadata_alone_can_fill_a_pool_and_be_deleted(rig):
    pool = rig.create(size=16 * MIB).mount()
    promised = available(pool.path)
    with fails_with(errno.ENOSPC):
        for number in itertools.count():
            add_metadata(pool.path / str(number))
    for path in pool.remount().path.iterdir():
        path.unlink()
    assert fill_up(pool.path / "file") >= 0.9 * promised
    pool.unmount()
    pool.fsck()


def test_an_idle_pool_gives_dead_space_back_to_its_hosts(rig):
    pool = rig.create(size=32 * MIB).mount()
    for number in range(400):
        (pool.path / str(number)).write_bytes(piece(number, 100 * KIB))
    pool.sync()

    def taken():
        return sum(file.stat().st_blocks * 512 for node in pool.nodes for file in node.iterdir())

    before = taken()
    for number in range(400):
        if number % 4:
            (pool.path / str(number)).unlink()
    wait_until(lambda: taken() < before - 30 * MIB, "the cleaner has run")
    assert all(path.read_bytes() == piece(int(path.name), 100 * KIB)
               for path in pool.remount().path.iterdir())


def on_one_host(rig, size):
    host = rig.ext4(size)
    return host, rig.create([host / f"node{i}" for i in range(6)], size=1024 * MIB)


def test_nodes_on_one_host_are_warned_of_and_share_its_space(rig):
    host, pool = on_one_host(rig, 128 * MIB)
    assert "share its space and its fate" in pool.created.stderr
    promised = available(pool.mount().path)
    assert 0.75 < promised / (available(host) * 4 / 6) < 1
    assert fill_up(pool.path / "file") >= 0.95 * promised
    assert pool.status()["state"] == "healthy"


@pytest.mark.parametrize("shared", [True, False], ids=["all nodes", "one node"])
def test_a_host_that_fills_up_loses_nothing(rig, shared):
    if shared:
        host, pool = on_one_host(rig, 128 * MIB)
    else:
        host = rig.ext4(32 * MIB)
        pool = rig.create([host / "node", *rig.nodes(5)])
    tree = fill(pool.mount().path, seed=1)
    expected = snapshot(tree)
    with opened(host / "intruder") as intruder, fails_with(errno.ENOSPC):
        for start in itertools.count(0, 64 * KIB):
            os.posix_fallocate(intruder, start, 64 * KIB)
    fill_up(host / "crumbs", 4 * KIB)

    written = fill_up(pool.path / "file")
    pool.remount()
    assert snapshot(tree) == expected
    assert_filled(pool.path / "file", written)
    assert pool.status()["state"] == "healthy"
    shutil.rmtree(tree)

    (host / "intruder").unlink()
    write_random(pool.path / "later", 20 * MIB, seed=1)
    pool.unmount()
    pool.fsck("--data")


@pytest.mark.parametrize("size, most", [(64 * KIB, 8), *LONG * [(4 * KIB, 12), (MIB, 4)]])
def test_four_times_the_pool_can_be_overwritten_at_80_percent_full(rig, size, most):
    """With MENDFS_LONG=1 and pytest's -rP, this gives the figures of docs/filesystem.md."""
    pool = rig.create(kind="loop", size=(128 if LONG else 24) * MIB).mount()
    rng, total = random.Random(1), 4 * available(pool.path)
    pieces = list(range(total // 5 // size))

    with opened(pool.path / "file") as file:
        for number in pieces:
            os.write(file, piece(number, size))
        os.fsync(file)
        before = sum(node.bytes_written() for node in pool.nodes)
        for number in range(total // size):
            place = rng.randrange(len(pieces))
            pieces[place] = number
            os.pwrite(file, piece(number, size), place * size)
        os.fsync(file)
    amplification = (sum(node.bytes_written() for node in pool.nodes) - before) / total
    print(f"{size}: the disks wrote {amplification:.2f} bytes per byte,",
          f"the cleaner moved {pool.status()['cleaned_bytes'] / total:.2f}")

    with open(pool.remount().path / "file", "rb") as file:
        assert all(file.read(size) == piece(number, size) for number in pieces)
    assert amplification < most
    pool.unmount()
    pool.fsck("--data")
