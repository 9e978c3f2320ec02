"""A spare waits for a node to return, and the disk that it replaces can be the next one."""

import shutil

from load import await_health
from rig import MIB, mendfs, wait_until, write_random


def spared(rig, nodes, code):
    pool = rig.create(nodes, code, size=16 * MIB).mount()
    contents = write_random(pool.path / "file", MIB, seed=1)
    spare = rig.directory()
    pool.command("add", "--spare", "--node", spare)
    return pool, spare, contents


def pull(rig, pool, node):
    away = pool.nodes[node].rename(rig.path("away"))
    wait_until(lambda: pool.status()["repair"]["delay_left_seconds"], "the repairer waits")
    return away


def paths(pool):
    return [node["path"] for node in pool.status()["nodes"]]


def test_a_spare_waits_until_no_redundancy_is_left(rig):
    pool, spare, _ = spared(rig, 4, "rs:2+2")
    away = pull(rig, pool, 1)
    assert "a spare takes over in" in pool.command("status", status=1).stdout
    assert pool.json("repair", "--dry-run")["unplaced_bytes"] == 0
    away.rename(pool.nodes[1])
    await_health(pool)
    assert pool.node_states() == ["online"] * 4 + ["spare"]

    pull(rig, pool, 3)
    shutil.rmtree(pool.nodes[0])
    wait_until(lambda: paths(pool)[3] == str(spare), "it replaces the node that went first")


def test_the_disk_that_a_spare_replaced_becomes_the_next(rig):
    pool, spare, contents = spared(rig, 4, "rs:2+2")
    away = pull(rig, pool, 1)
    pool.command("repair")
    pool.unmount()
    away.rename(pool.nodes[1])

    whole = [pool.nodes[0], spare, *pool.nodes[2:]]
    for command, status in ("status", 1), ("fsck", 4):
        text = pool.command(command, status=status).stdout
        assert "Node 1 is not listed" in text and "replace" not in text
        assert f"  mendfs {command} {' '.join(map(str, whole))}\n" in text

    assert "--force" in mendfs("add", "--node", pool.nodes[1], *whole, status=1).stderr
    assert "a spare" in mendfs("add", "--spare", "--node", pool.nodes[1], *whole).stdout
    pool.nodes.append(spare)
    assert pool.mount().node_states() == ["online"] * 4 + ["spare"]
    assert (pool.path / "file").read_bytes() == contents


def test_a_disk_with_data_of_its_own_becomes_no_spare_unasked(rig):
    pool = rig.create(2, "rs:1+1", size=16 * MIB)
    kept, apart = pool.nodes
    (pool.mount("degraded", [apart]).path / "only here").touch()
    pool.unmount()
    mendfs("replace", "--node", 1, "--with", new := rig.directory(), kept)
    for node in apart, rig.create(2, size=16 * MIB).nodes[0]:
        assert "--force" in mendfs("add", "--spare", "--node", node, kept, new, status=1).stderr
