"""Command lines that could be taken the wrong way are refused or explained."""

import os
import re
import shlex
import shutil

import pytest
from rig import MIB, is_mounted, mendfs, write_random

FAILED, USAGE, ERRORS_LEFT = 1, 2, 4


def advised(text, command):
    [line] = re.findall(f"^  mendfs ({command} .*)", text, re.MULTILINE)
    return shlex.split(line)


def small(rig, nodes=3, code="rs:2+1", **options):
    return rig.create(nodes, code, size=16 * MIB, **options)


def test_a_bare_word_among_devices_is_no_new_directory(rig):
    disks, home = rig.nodes(3, "loop", 16 * MIB), rig.directory()
    device = disks[2].path.name
    for word, way in ("tank", "--name tank"), ("raidz", "--code raidz"), (device, f"/dev/{device}"):
        error = mendfs("create", f"{word}@shelf", *disks[:2], cwd=home, status=USAGE).stderr
        assert "does not exist" in error and way in error and f"./{word}" in error

    pool = small(rig, disks)
    for _ in "unmounted", "mounted":
        for command in ("replace", "--node", 0, "--with"), ("add", "--node"):
            error = pool.command(*command, "sdh", cwd=home, status=USAGE).stderr
            assert "/dev/sdh" in error and "./sdh" in error
        pool.daemon or pool.mount()
    assert os.listdir(home) == []

    pool.command("add", "--node", "./meant", cwd=home)
    shutil.rmtree(home / "meant")
    pool.command("replace", "--node", 3, "--with", "meant", "--wait", cwd=home)


def test_a_bare_word_among_images_is_a_warning(rig):
    done = mendfs("create", "--size", "16M", "tank", *rig.nodes(2, "image", 16 * MIB), cwd=rig.root)
    assert "--name tank" in done.stderr and (rig.root / "tank").is_dir()


def test_a_node_is_no_mount_point(rig):
    pool, other = small(rig), small(rig, kind="image")

    def refused(*operands):
        done = mendfs("mount", *operands, status=None)
        if is_mounted(operands[-1]):
            mendfs("unmount", operands[-1])
        assert done.returncode == FAILED and "not a mount point" in done.stderr, done.stderr

    refused(*pool.nodes)
    refused(*other.nodes)
    refused(*other.nodes, pool.nodes[0])
    shutil.rmtree(pool.nodes[2])
    pool.nodes[2].mkdir()
    refused(*pool.nodes)


def test_a_mount_says_what_it_goes_without(rig):
    pool = small(rig)
    error = mendfs("mount", pool.nodes[0], pool.path, status=FAILED).stderr
    assert f"not listed. Add before the mount point:\n  {pool.nodes[1]} {pool.nodes[2]}\n" in error
    try:
        warning = mendfs("mount", "-o", "noatime", *pool.nodes[:2], pool.path).stderr
        assert f"degraded, without node 2 ({pool.nodes[2]})" in warning and "not listed" in warning
        assert advised(warning, "mount") == ["mount", "-o", "noatime", *map(str, pool.nodes),
                                             str(pool.path)]
        text = mendfs("status", pool.path, status=FAILED).stdout
        assert "  2  not listed" in text and "replace" not in text
        mendfs(*advised(text, "online"), "--wait")
        mendfs("status", pool.path)
        mendfs("unmount", pool.path)

        shutil.rmtree(pool.nodes[2])
        warning = mendfs("mount", *pool.nodes[:2], pool.path).stderr
        assert "degraded, without node 2" in warning and "not listed" not in warning
        assert advised(mendfs("status", pool.path, status=FAILED).stdout, "replace")
    finally:
        mendfs("unmount", pool.path, status=None)


def test_part_of_a_healthy_pool_is_not_taken_for_a_loss(rig):
    pool = small(rig, 4, "rs:3+1")
    write_random(pool.mount().path / "file", 2 * MIB, seed=1)
    pool.unmount()
    for command in ["status"], ["fsck", "--data"], ["snapshot", "list"]:
        for listed in *([node] for node in pool.nodes), pool.nodes[1:]:
            done = mendfs(*command, *listed, status=None)
            text = done.stdout + done.stderr
            assert "not listed" in text and not re.search("replace|damaged|lost", text), text
            assert advised(text, command[0]) == [*command, *map(str, pool.nodes)]
        mendfs(*advised(text, command[0]))

    for listed, status in (pool.nodes[:1], FAILED), (pool.nodes[1:], 0):
        error = mendfs("scrub", *listed, status=status).stderr
        assert "not listed" in error and ("mendfs scrub" in error) == (status == FAILED)

    nodes = rig.adopt(pool.nodes[1:]).status()["nodes"]
    assert [node["unlisted"] for node in nodes] == [True, False, False, False]
    assert nodes[0]["state"] == "missing"


def test_an_unlisted_disk_is_found_under_a_new_name(rig):
    pool = small(rig, kind="loop")
    moved = rig.loop(image=pool.nodes[2].image)
    pool.nodes[2].detach()
    text = mendfs("fsck", *pool.nodes[:2], status=ERRORS_LEFT).stdout
    assert advised(text, "fsck") == ["fsck", *map(str, [*pool.nodes[:2], moved])]


@pytest.mark.parametrize("line, meant", [
    ("stauts", "status"), ("snap", "snapshot"), ("import", "mount"), ("frobnicate", None),
    ("repair --dryrun x", "--dry-run"), ("explain --jsno x", "--json"), ("scrub --zzzz x", None),
    ("codes --node-s=3", "--nodes"), ("mount -o repair-delay=1s x y", "repair_delay"),
    ("x" * 100, None),
])
def test_a_slip_gets_a_guess(line, meant):
    error = mendfs(*line.split(), status=USAGE).stderr
    assert re.findall("did you mean '(.*)'", error) == ([meant] if meant else [])


def test_umount_is_unmount(rig):
    pool = small(rig).mount()
    mendfs("umount", pool.path)
    assert not is_mounted(pool.path)


@pytest.mark.parametrize("level, nodes, shape", [
    ("raid5", 3, "2+1"), ("RAID6", 4, "2+2"), ("raidz1", 4, "3+1"), ("raidz2", 5, "3+2"),
    ("raidz3", 5, "2+3"), ("mirror", 3, "1+2"),
])
def test_raid_levels_are_codes(rig, level, nodes, shape):
    assert f":{shape}" in small(rig, nodes, level).created.stdout


def test_a_raid_level_needs_its_nodes_and_leaves_those_to_spare(rig):
    def create(count, *flags, **options):
        return mendfs("create", "--size", "16M", *flags, *rig.nodes(count), **options)

    assert "at least 4 nodes" in create(3, "--code", "raidz3", status=USAGE).stderr
    assert ":3+1" in create(5, "--code", "raid5", "--spare-space", 1).stdout
