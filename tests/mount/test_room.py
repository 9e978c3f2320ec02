"""A nearly full pool loses a node: repair finds room, writes go on, and the size comes back."""

import ctypes
import os
import random
import shutil

import pytest
from load import await_health, await_node
from rig import KIB, MIB, opened, wait_until

NOISE = random.Random(1).randbytes(2 * MIB)
LIBC, OFFSET = ctypes.CDLL(None), ctypes.c_int64
PUNCH_HOLE = 3  # with KEEP_SIZE
HOLE = 204 * KIB  # a fifth of a MiB
STRIPE = MIB  # at 4+2, on nodes of less than 128 MiB


def piece(number, punched=False):
    start = number * 4099 % MIB
    data = NOISE[start:start + MIB]
    return bytes(HOLE) + data[HOLE:] if punched else data


def write_share(pool, share, punched=False):
    """Fills that share of the pool with one file, and returns its length in MiB."""
    count = int(pool.status()["size_bytes"] * share) // MIB
    with opened(pool.path / "file") as file:
        for number in range(count):
            os.write(file, piece(number))
    if punched:
        with opened(pool.path / "file") as file:
            for number in range(count):
                assert LIBC.fallocate64(file, PUNCH_HOLE, OFFSET(number * MIB), OFFSET(HOLE)) == 0
    return count


def assert_intact(pool, count, punched=False, without=()):
    pool.remount("ro", [node for i, node in enumerate(pool.nodes) if i not in without])
    with open(pool.path / "file", "rb") as file:
        assert all(file.read(MIB) == piece(number, punched) for number in range(count))


def littered_pool(rig, size):
    """Each stripe is too full for an idle pool to clean it."""
    pool = rig.create(7, "rs:4+2", size=size).mount()
    count = write_share(pool, 0.9, punched=True)
    pool.unmount()
    return pool, count


@pytest.mark.parametrize("mounted", [True, False], ids=["mounted", "unmounted"])
def test_repair_cleans_to_find_a_place(rig, mounted):
    pool, count = littered_pool(rig, 48 * MIB)
    pool.nodes.pop(3)
    if mounted:
        pool.mount("repair_delay=0s").await_state("healthy", 90)
    else:
        assert pool.json("repair")["failed_stripes"] == 0
        pool.mount()
    assert pool.status()["tolerates"] == 2
    assert_intact(pool, count, punched=True, without=(0, 1))


def test_a_removal_cleans_to_find_a_place(rig):
    pool, count = littered_pool(rig, 48 * MIB)
    pool.command("remove", "--node", 3)
    assert os.listdir(pool.nodes.pop(3)) == []
    assert_intact(pool.mount(), count, punched=True, without=(0, 1))


def test_a_repair_that_ran_out_of_room_goes_on_when_some_is_made(rig):
    pool = rig.create(7, "rs:4+2", size=32 * MIB).mount()
    count = write_share(pool, 0.98)
    pool.unmount()
    pool.nodes.pop(3)
    assert "want of a place" in pool.mount("repair_delay=0s").command("repair", status=1).stderr
    os.truncate(pool.path / "file", count * 3 // 4 * MIB)
    pool.await_state("healthy", 60)


def stranded_pool(rig):
    """Node 3 is away, and the others have taken as much of what it held as they can."""
    pool = rig.create(7, "rs:4+2", size=48 * MIB).mount("repair_delay=1s")
    size = pool.status()["size_bytes"]
    count = write_share(pool, 0.89)
    away = pool.nodes[3].rename(rig.path("away"))
    pool.remount("repair_delay=1s", pool.nodes)
    await_node(pool, 3, "missing")
    pool.command("repair", status=None)
    assert pool.status()["size_bytes"] < 0.95 * size
    return pool, away, size, count


@pytest.mark.parametrize("way", ["returns", "returns unmounted", "is replaced", "has a spare"])
def test_the_full_size_comes_back_when_a_node_that_was_given_up(rig, way):
    pool, away, size, count = stranded_pool(rig)
    if way == "returns":
        away.rename(pool.nodes[3])
    elif way == "returns unmounted":
        pool.unmount()
        away.rename(pool.nodes[3])
        pool.command("repair")
        assert pool.status()["size_bytes"] >= size - STRIPE
        pool.mount()
    elif way == "is replaced":
        pool.nodes[3] = rig.directory()
        pool.command("replace", "--node", 3, "--with", pool.nodes[3])
    else:
        pool.nodes[3] = rig.directory()
        pool.command("add", "--spare", "--node", pool.nodes[3])

    await_health(pool)
    wait_until(lambda: pool.status()["size_bytes"] >= size - STRIPE, "the size is back", 60)
    (pool.path / "more").write_bytes(bytes(shutil.disk_usage(pool.path).free - STRIPE))
    assert_intact(pool, count, without=(0, 1))


@pytest.mark.long
@pytest.mark.parametrize("size", [64, 512])
def test_a_write_after_a_repair_waits_for_little_cleaning(rig, size):
    """The nodes are grown by replacing them, so that the stripes are alike at both sizes."""
    pool = rig.create(7, "rs:4+2", size=16 * MIB)
    pool.replace(dict(enumerate(rig.nodes(7))), "--size", size * MIB)
    write_share(pool.mount(), 0.9, punched=True)
    pool.unmount()
    pool.nodes.pop(3)
    pool.command("repair", status=None)

    waited = 0
    with opened(pool.mount().path / "more") as file:
        while not waited:
            os.write(file, NOISE[:4 * KIB])
            waited = pool.status()["cleaned_bytes"]
    print(f"nodes of {size} MiB: {waited / MIB:.1f} MiB cleaned during one write")
    assert waited < 32 * STRIPE
