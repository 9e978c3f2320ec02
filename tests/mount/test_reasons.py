"""Reports give their reasons, and promise nothing that will not happen."""

import re
import shutil

import pytest
from rig import MENDFS, MIB, mendfs, require_root, run, write_random


def filled(rig, nodes, code):
    pool = rig.create(nodes, code, size=16 * MIB).mount()
    write_random(pool.path / "file", 2 * MIB, seed=1)
    return pool


def test_a_weaker_code_is_named_as_what_lowers_the_tolerance(rig):
    pool = filled(rig, 4, "rs:2+2")
    (weak := pool.path / "weak").mkdir()
    assert "1, not 2 nodes" in mendfs("policy", "--code", "rs:3+1", weak).stderr
    assert "weakest" not in pool.command("status").stdout

    write_random(weak / "file", MIB, seed=2)
    text = pool.remount().command("status").stdout
    assert "1 node may fail" in text and "rs:3+1, which survives the loss of 1, not 2" in text
    [advice] = re.findall("^  mendfs (policy .*) DIRECTORY", text, re.MULTILINE)
    assert mendfs(*advice.split(), weak).stderr == ""
    text = pool.remount().command("status").stdout
    assert "2 nodes may fail" in text and "weakest" not in text


@pytest.mark.parametrize("nodes, lost, placed", [(4, 1, False), (5, 1, True), (5, 2, False)])
def test_a_dry_run_knows_what_has_nowhere_to_go(rig, nodes, lost, placed):
    pool = filled(rig, nodes, "rs:2+2")
    pool.unmount()
    for node in pool.nodes[:lost]:
        shutil.rmtree(node)
    estimate = pool.json("repair", "--dry-run")
    assert ("nowhere to go" not in pool.command("repair", "--dry-run").stdout) == placed
    assert (estimate["unplaced_nodes"] == []) == placed

    pool.command("repair", status=0 if placed else 1)
    assert pool.json("repair", "--dry-run")["rebuilt_bytes"] == estimate["unplaced_bytes"]


def test_fsck_and_scrub_name_the_node_with_bad_blocks(rig):
    pool = filled(rig, 3, "rs:2+1")
    pool.unmount()
    with open(pool.nodes[1] / "mendfs.slots", "r+b") as slots:
        slots.write(b"rot!" * MIB)
    assert [node["id"] for node in pool.fsck("--data", status=4)["faulty_nodes"]] == [1]
    assert re.findall(r"errors on node (.*)", pool.command("scrub").stdout) == [
        f"1, {pool.nodes[1]}"]
    assert pool.json("scrub")["faulty_nodes"] == []


def test_a_daemon_in_another_network_namespace_is_not_taken_for_dead(rig):
    require_root()
    pool = rig.create(2, size=16 * MIB).mount()
    error = run("unshare", "--net", MENDFS, "status", pool.path, status=1).stderr
    assert "another network namespace" in error and "unmount" not in error
    [prefix] = re.findall("`(nsenter .*)`", error)
    assert prefix == f"nsenter --net=/proc/{pool.daemon.pid}/ns/net"
    run("unshare", "--net", *prefix.split(), MENDFS, "status", pool.path)

    pool.daemon.kill()
    pool.daemon.wait()
    assert "mendfs unmount" in pool.command("status", status=1).stderr
    pool.kill()
