"""`create --spare-space`, and what `replace` says of its steps and of what it leaves undone."""

import errno
import os
import shutil

import pytest

from rig import MIB, fails_with, json_of, mendfs, write_random


def test_a_full_pool_gets_over_a_loss_without_a_new_disk(rig):
    pool = rig.adopt(rig.nodes(5, "image", 16 * MIB))
    created = mendfs("create", "--code", "rs:1+1", "--spare-space", 1, *pool.nodes)
    assert "to rebuild 1 node without a new disk" in created.stdout
    pool.mount()
    promised = shutil.disk_usage(pool.path).free
    assert promised < 4 * 14 * MIB / 2
    with fails_with(errno.ENOSPC), open(pool.path / "file", "wb", buffering=0) as file:
        while True:
            file.write(os.urandom(MIB // 4))
    assert abs((pool.path / "file").stat().st_size - promised) < MIB
    contents = (pool.path / "file").read_bytes()

    pool.remount(nodes=pool.nodes[1:])
    pool.command("repair")
    shown = pool.command("status").stdout
    assert "healthy" in shown and "held back for 1 rebuild: room is left for 0" in shown

    report = pool.replace({0: rig.image(16 * MIB)})
    assert report["filled_bytes"] > 4 * MIB and not report["degraded"]
    status = pool.status()
    assert (status["state"], status["repair"]["phase"]) == ("healthy", "idle")
    assert status["spare_space"]["rebuilds_left"] == 1
    assert (pool.path / "file").read_bytes() == contents


def test_create_suggests_it_from_eight_nodes(rig):
    assert "--spare-space" in rig.create(8, "rs:6+2", "image", 16 * MIB).created.stdout
    assert "--spare-space" not in rig.create(7, "rs:5+2", "image", 16 * MIB).created.stdout


@pytest.mark.parametrize("flags, says", [
    (["--spare-space=-1"], "takes a number"),
    (["--spare-space=1G"], "takes a number"),
    (["--spare-space=4294967297"], "takes a number"),
    (["--spare-space=1", "--code=2+1"], "needs 4 nodes")])
def test_what_cannot_be_spared_is_refused_before_anything_is_written(rig, flags, says):
    nodes = rig.nodes(3, "image", 16 * MIB)
    assert says in mendfs("create", *flags, *nodes, status=2).stderr
    assert not any(node.stat().st_blocks for node in nodes)


def test_replace_says_when_the_pool_is_still_degraded(rig):
    pool = rig.create(5, "rs:3+2", "image", 16 * MIB).mount()
    write_random(pool.path / "file", MIB, 1)
    pool.remount(nodes=pool.nodes[2:])

    def replace(node):
        return pool.command("replace", "--node", node, "--with", rig.image(16 * MIB), "--wait",
                            "--json")

    first, second = replace(0), replace(1)
    assert "still degraded, and tolerates 1 of its usual 2" in first.stderr
    assert json_of(first)["degraded"]
    assert not second.stderr and not json_of(second)["degraded"]
