"""Spares, rebuilding onto free space, growing, shrinking and changing codes, all online."""

import errno
import itertools
import os
import random
import shutil

import pytest
from layout import Slots, flip_bit
from load import Load, await_health, await_node, await_rebuild, node_status
from reader import BLOCK, Reader
from rig import KIB, MIB, fails_with, mendfs, wait_until, write_random


def add(rig, pool, *flags, node=None):
    pool.nodes.append(node or rig.directory())
    pool.command("add", "--node", pool.nodes[-1], *flags)


def free_bytes(pool):
    return shutil.disk_usage(pool.path).free


def code_of(path):
    return mendfs("policy", path).stdout.strip()


def catalog_copies(pool):
    """Every mirror has as many, and each copy of the first holds the start of the database."""
    reader = Reader(pool.remount().nodes)
    [copies] = set(map(len, reader.page_mirrors))
    for node, slot in reader.page_mirrors[0]:
        assert b"SQLite format 3" in reader.nodes[node].read_slot(slot, 0, reader.blocks * BLOCK)
    return copies


def test_a_spare_stays_empty_until_it_takes_the_place_of_a_lost_node(rig, pool):
    add(rig, pool.remount("repair_delay=1s"), "--spare")
    with Load(pool) as load:
        assert (node_status(pool, 6)["state"], node_status(pool, 6)["used_bytes"]) == ("spare", 0)
        shutil.rmtree(pool.nodes[2])
        pool.nodes[2] = pool.nodes.pop()
        await_health(pool)
    assert [row["path"] for row in pool.status()["nodes"]] == list(map(str, pool.nodes))
    load.verify_without(0, 1)


def test_a_wider_pool_rebuilds_onto_free_space_after_the_delay(rig):
    pool = rig.create(7, "4+2").mount("repair_delay=2s")
    with Load(pool) as load:
        shutil.rmtree(pool.nodes.pop(3))
        await_node(pool, 3, "missing")
        pool.await_state("healthy")
        assert pool.status()["tolerates"] == 2
    pool.sync()
    assert f"mendfs remove --node 3 {pool.path}" in pool.command("status").stdout
    pool.command("remove", "--node", 3, "--wait")
    load.verify_without(0, 1)


def test_repair_does_not_wait_for_the_delay(rig):
    pool = rig.create(7, "4+2").mount("repair_delay=1h")
    with Load(pool) as load:
        shutil.rmtree(pool.nodes[3])
        wait_until(lambda: pool.status()["repair"]["delay_left_seconds"] > 3500, "it waits")
        load.advance()
        pool.await_state("degraded")
        assert "the other nodes take over in" in pool.command("status", status=1).stdout
        assert pool.json("repair")["stripes"] > 0
        pool.await_state("healthy")


def test_a_rebuild_goes_on_after_the_daemon_is_killed(rig):
    pool = rig.create().mount("repair_rate=2m")
    load = Load(pool, old=32 * MIB)
    shutil.rmtree(pool.nodes[0])
    pool.command("replace", "--node", 0, "--with", pool.nodes[0])
    await_rebuild(pool, columns=2)
    pool.sync()
    whole = pool.status()["repair"]["total_columns"]
    pool.kill()

    await_health(pool.mount())
    assert 0 < pool.status()["repair"]["overall"]["stripes"] <= whole - 2
    load.verify_without(1, 2)


def pool_with_a_lost_block(rig):
    """The first block of /lost is beyond repair, and shares its stripe with /old."""
    pool = rig.create(code="rs:4+2").mount()
    write_random(pool.path / "lost", 64 * KIB, seed=7)
    load = Load(pool)
    pool.unmount()
    for node in pool.nodes:
        slots = Slots(node)
        if slots.block(slots.columns()[0]) not in load.files["old"]:
            flip_bit(slots.file, slots.columns()[0])
    return pool, load


def holder_of_lost_block(pool):
    contents = random.Random(7).randbytes(64 * KIB)
    return next(i for i, node in enumerate(pool.nodes) if contents[-99:] in Slots(node).bytes)


def test_a_rebuild_that_a_damaged_file_holds_up_ends_when_that_is_deleted(rig):
    pool, load = pool_with_a_lost_block(rig)
    node = holder_of_lost_block(pool)
    shutil.rmtree(pool.nodes[node])
    pool.mount()
    with load:
        done = pool.command("replace", "--node", node, "--with", pool.nodes[node], "--wait",
                            status=1)
        assert "could not be rebuilt" in done.stderr
        assert pool.status()["damaged_files"] == [{"path": "/lost", "ranges": [[0, 4096]]}]
        os.unlink(pool.path / "lost")
        await_health(pool)
    load.verify_without(1, 2)


def test_a_lost_block_that_no_file_needs_does_not_hold_up_a_rebuild(rig):
    pool, load = pool_with_a_lost_block(rig)
    os.unlink(pool.mount().path / "lost")
    pool.unmount()
    report = pool.replace({holder_of_lost_block(pool): rig.directory()})
    assert report["failed_stripes"] == 0
    await_health(pool.mount())
    load.verify_without(1, 2)


def test_a_node_that_works_is_copied_and_never_costs_redundancy(rig):
    pool = rig.create().mount("repair_rate=4m")
    old, pool.nodes[1] = pool.nodes[1], rig.directory()
    with Load(pool, old=16 * MIB) as load:
        pool.command("replace", "--node", old, "--with", pool.nodes[1])
        while (status := pool.status())["state"] != "healthy":
            assert (status["state"], status["tolerates"]) == ("repairing", 2)
            load.advance(2)
    totals = status["repair"]["overall"]
    assert totals["copied_bytes"] == totals["rebuilt_bytes"] > 4 * MIB
    assert totals["disk_read_bytes"] <= totals["rebuilt_bytes"]
    load.verify_without(0, 2)
    assert os.listdir(old) == []


def fill_up(pool, stem):
    """Returns the files that fitted."""
    files = {}
    with fails_with(errno.ENOSPC):
        for i in itertools.count():
            files[f"{stem}-{i}"] = write_random(pool.path / f"{stem}-{i}", MIB, seed=i)
    (pool.path / f"{stem}-{i}").unlink(missing_ok=True)
    return files


@pytest.mark.parametrize("size, gain", [(16, 7), (64, 7), (8, 3)])
def test_a_disk_of_any_size_gives_a_full_pool_more_room(rig, size, gain):
    pool = rig.create(code="rs:4+2", size=16 * MIB).mount()
    load = Load(pool, old=MIB)
    load.files |= fill_up(pool, "before")
    add(rig, pool, "--wait", node=rig.image(size * MIB))

    assert free_bytes(pool) > gain * MIB
    more = fill_up(pool, "after")
    assert len(more) >= gain
    load.files |= more
    load.verify_without(0, 6)


def test_a_node_is_drained_by_copying_and_that_survives_a_restart(rig):
    pool = rig.create(7, "4+2").mount("repair_rate=256k")
    with Load(pool, old=16 * MIB) as load:
        pool.command("remove", "--node", 4)
        await_rebuild(pool)
        assert pool.node_states()[4] == "draining" and pool.status()["tolerates"] == 2
    pool.unmount()
    assert "mendfs repair" in pool.command("status", status=None).stdout

    totals = pool.json("remove", "--node", 4)
    assert totals["copied_bytes"] == totals["rebuilt_bytes"] > 0
    assert os.listdir(pool.nodes.pop(4)) == []
    assert [row["id"] for row in pool.mount().status()["nodes"]] == [0, 1, 2, 3, 5, 6]
    load.verify_without(0, 1)


def test_a_removal_that_cannot_succeed_is_refused_at_once(rig):
    def refused(pool, saying):
        assert saying in pool.command("remove", "--node", 0, status=1).stderr
        assert set(pool.node_states()) == {"online"}

    pool = rig.create(code="rs:4+2", size=16 * MIB).mount()
    refused(pool, "needs 6 nodes")

    add(rig, pool, "--wait")
    (pool.path / "wide").mkdir()
    mendfs("policy", "--code", "rs:5+2", pool.path / "wide")
    refused(pool, "needs 7 nodes")
    (pool.path / "wide").rmdir()

    files = sorted(fill_up(pool, "file"))
    refused(pool, "no room")

    # What it then accepts, it finishes, even with the least room.
    while pool.command("remove", "--node", 0, "--wait", status=None).returncode:
        assert set(pool.node_states()) == {"online"}
        os.unlink(pool.path / files.pop())
        pool.sync()
    assert pool.node_states() == ["online"] * 6


def test_new_files_inherit_the_code_of_their_directory(pool):
    default = code_of(pool.path)
    (pool.path / "safe").mkdir()
    (pool.path / "safe" / "before").touch()
    mendfs("policy", "--code", "rs:3+3", pool.path / "safe")
    (pool.path / "safe" / "below").mkdir()
    write_random(pool.path / "safe" / "below" / "after", MIB, seed=1)

    pool.remount()
    assert code_of(pool.path / "safe" / "before") == default
    assert code_of(pool.path / "safe" / "below" / "after") == "rs:3+3"
    assert {row["code"]: row["used_bytes"] for row in pool.status()["codes"]} == {
        default: 0, "rs:3+3": MIB}
    assert catalog_copies(pool) == 4


def test_four_plus_two_becomes_six_plus_three_and_back(rig, pool):
    with Load(pool) as load:
        assert "needs 9 nodes" in mendfs("policy", "--code", "6+3", pool.path, status=2).stderr
        for _ in range(3):
            add(rig, pool)
        mendfs("policy", "--code", "6+3", "--rewrite", pool.path)
    pool.sync()
    assert (pool.status()["tolerates"], len(pool.status()["codes"])) == (3, 1)
    assert catalog_copies(pool) == 4
    for lost in (0, 1, 2), (3, 4, 5), (6, 7, 8):
        load.verify_without(*lost)

    pool.remount()
    with load:
        mendfs("policy", "--code", "rs:2+1", "--rewrite", pool.path)
        for node in range(8, 2, -1):
            pool.command("remove", "--node", node, "--wait")
            pool.nodes.pop()
        await_health(pool)
    assert catalog_copies(pool) == 2
    load.verify_without(0)
