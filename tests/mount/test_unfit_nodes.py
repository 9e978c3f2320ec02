"""Nodes that were formatted, cut short, grown, or put behind sectors that are too large."""

import hashlib
import os
import random
import re
import shlex
import struct
import uuid

import pytest
from rig import (GIB, KIB, MIB, fill, mendfs, require_program, run, snapshot, wait_until,
                 write_random)
from servers import Server

SIZE = 32 * MIB


def overwrite(path, offset, contents):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(contents)
        os.fsync(file.fileno())


def digest(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha1").digest()


def tool(*command, **options):
    require_program(command[0])
    run(*command, **options)


def ext4(path):
    tool("mkfs.ext4", "-qF", "-Enodiscard", path)


def gpt(path):
    tool("sfdisk", "-q", "--wipe", "never", path, input="label: gpt\n,\n")


def dos(path):
    tool("sfdisk", "-q", "--wipe", "never", path, input="label: dos\n,\n")


def swap(path):
    tool("mkswap", "-f", path)


def md_at_the_end(path):
    """The superblock of metadata 0.90, which leaves the start of a disk alone."""
    words = [0xA92B4EFC, 0, 90, 0, 0, 7, 1, 1, SIZE // KIB - 64, 2, 2] + [0] * 1013
    total = sum(words)
    words[38] = (total + (total >> 32)) & 0xFFFFFFFF
    overwrite(path, os.path.getsize(path) // (64 * KIB) * 64 * KIB - 64 * KIB,
              struct.pack("<1024I", *words))


def btrfs_superblock(path):
    """All that is left of an interrupted mkfs, or what a careful one writes."""
    require_program("mkfs.btrfs")
    donor = f"{path}.donor"
    run("truncate", "-s", "16M", donor)
    run("mkfs.btrfs", "-qM", donor)
    with open(donor, "rb") as file:
        overwrite(path, 64 * KIB, os.pread(file.fileno(), 4 * KIB, 64 * KIB))


def ntfs_boot_sector(path):
    overwrite(path, 0, b"\xeb\x52\x90NTFS    ".ljust(510, b"\1") + b"\x55\xaa")


def filled(rig, nodes=3, code="2+1", kind="image", size=SIZE):
    pool = rig.create(nodes, code, kind, size).mount()
    fill(pool.path, seed=1, large=2 * MIB, small_files=6)
    pool.expected = snapshot(pool.path)
    pool.unmount()
    return pool


def node_of(pool, number):
    return pool.status()["nodes"][number]


def run_the_advice(text):
    [command] = re.findall(r"mendfs (online --force --node [^`\n]*)", text)
    return mendfs(*shlex.split(command))


def assert_whole(pool):
    """Without the last node, so that the others are really read."""
    if pool.daemon:
        pool.unmount()
    pool.fsck("--data")
    assert pool.mount().status()["state"] == "healthy"
    assert snapshot(pool.remount("ro", pool.nodes[:-1]).path) == pool.expected


@pytest.mark.parametrize("write, name", [
    (ext4, "ext4"), (gpt, "gpt"), (swap, "swap"), (md_at_the_end, "linux_raid_member"),
    (btrfs_superblock, "btrfs"), (ntfs_boot_sector, "boot sector")])
def test_a_node_with_a_foreign_signature_is_written_only_by_force(rig, write, name):
    pool = filled(rig)
    write(taken := pool.nodes[1])
    before = digest(taken)

    assert name in node_of(pool, 1)["cause"]
    pool.fsck("-y", status=4)
    pool.command("scrub", status=None)
    assert name in pool.command("online", "--node", 1, status=1).stderr
    assert snapshot(pool.mount().path) == pool.expected
    for command in (["online", "--node", taken], ["add", "--node", taken],
                    ["replace", "--node", 1, "--with", taken]):
        said = pool.command(*command, status=1).stderr
        assert name in said and "--force" in said
    pool.command("scrub", status=None)
    advice = pool.command("status", status=1).stdout
    assert name in advice and digest(taken) == before

    run_the_advice(advice)
    assert run("blkid", "-p", taken, status=2).stdout == ""
    assert_whole(pool)


def test_a_formatted_device_may_be_in_use_as_that(rig):
    pool = filled(rig, kind="loop")
    ext4(pool.nodes[0])
    run("mount", pool.nodes[0], other := rig.directory())
    try:
        contents = write_random(other / "file", MIB, seed=2)
        assert pool.mount().status()["state"] == "degraded"
        assert "in use" in pool.command("online", "--force", "--node", 0, status=1).stderr
        assert mendfs("list", "--udev", pool.nodes[0], status=1).stdout == ""
        assert (other / "file").read_bytes() == contents
    finally:
        run("umount", other)
    pool.unmount()
    run("e2fsck", "-fn", pool.nodes[0])


def test_a_node_that_returns_formatted_stays_out(rig):
    pool = filled(rig)
    away = pool.nodes[1].rename(rig.path("away"))
    pool.mount()
    ext4(away)
    before = digest(away)
    away.rename(pool.nodes[1])
    wait_until(lambda: "ext4" in node_of(pool, 1)["cause"], "the node is seen")
    pool.unmount()
    assert digest(pool.nodes[1]) == before


@pytest.mark.parametrize("command", [["scrub"], ["remove", "--wait", "--node", 1]])
def test_an_image_that_is_formatted_under_a_mounted_pool_is_let_go(rig, command):
    pool = filled(rig, nodes=4).mount()
    pool.command("scrub")
    ext4(pool.nodes[1])
    before = digest(pool.nodes[1])
    pool.command(*command, status=None)
    assert snapshot(pool.path) == pool.expected
    pool.unmount()
    assert digest(pool.nodes[1]) == before


def test_a_formatted_export_is_written_only_by_force(rig):
    servers = [Server(rig, size=SIZE) for _ in range(3)]
    try:
        pool = filled(rig, [server.start() for server in servers])
        md_at_the_end(servers[1].image)
        before = digest(servers[1].image)
        assert "raid" in node_of(pool.mount(), 1)["cause"]
        pool.unmount()
        assert digest(servers[1].image) == before
        pool.command("online", "--force", "--node", 1)
        assert_whole(pool)
        pool.unmount()
    finally:
        for server in servers:
            server.close()


def test_a_pool_that_needs_such_nodes_offers_to_read_them(rig):
    pool = filled(rig)
    gpt(pool.nodes[0])
    swap(pool.nodes[1])
    before = list(map(digest, pool.nodes))

    said = mendfs("mount", *pool.nodes, pool.path, status=1).stderr
    assert "gpt" in said and "swap" in said and "-o ro " in said
    assert snapshot(pool.mount("ro").path) == pool.expected
    assert "only read" in pool.command("status", status=None).stdout
    pool.unmount()
    assert list(map(digest, pool.nodes)) == before

    pool.command("online", "--force", "--node", 0)
    assert digest(pool.nodes[1]) == before[1], "only the node that is named is erased"
    run_the_advice(pool.command("status", status=1).stdout.replace(
        "NODE...", shlex.join(map(str, pool.nodes))))
    assert_whole(pool)


@pytest.mark.parametrize("junk", [bytes(MIB), random.Random(1).randbytes(MIB)],
                         ids=["zeroed", "rotted"])
def test_a_front_label_that_is_merely_lost_is_healed(rig, junk):
    pool = filled(rig)
    overwrite(pool.nodes[0], 0, junk)
    assert pool.mount().node_states() == ["online"] * 3
    assert_whole(pool)


def test_signatures_in_files_and_names_refuse_no_node(rig):
    pool = rig.adopt(rig.nodes(3, "image", 16 * MIB))
    mendfs("create", "--code", "2+1", "--name", "x" * 8 + "FAT32   ", *pool.nodes)
    donor = rig.image(SIZE)
    md_at_the_end(donor)
    luks = b"SKUL\xba\xbe\0\2".ljust(4 * KIB, b"\0")
    vmfs = struct.pack("<II", 0xC001D00D, 5).ljust(4 * KIB, b"\0")
    with pytest.raises(OSError), open(pool.mount().path / "images", "wb", buffering=0) as file:
        block = luks + vmfs + donor.read_bytes()[-64 * KIB:][:4 * KIB]
        while file.write(block * 64):
            pass
    pool.unmount()
    overwrite(pool.nodes[0], 0, bytes(MIB))
    os.truncate(pool.nodes[1], 15 * MIB)
    assert pool.mount().node_states() == ["online"] * 3


@pytest.mark.parametrize("lost", [512, 600 * KIB, MIB + 33 * 512, 3 * MIB])
def test_nodes_that_have_lost_their_end_work_until_they_are_full(rig, lost):
    pool = filled(rig, size=20 * MIB)
    for node in pool.nodes:
        os.truncate(node, 20 * MIB - lost)
    assert snapshot(pool.mount().path) == pool.expected
    with pytest.raises(OSError, match="No space"):
        write_random(pool.path / "rest", 60 * MIB, seed=2)
    assert pool.json("scrub")["bad_blocks"] == 0
    pool.expected = snapshot(pool.path)
    assert_whole(pool)
    assert {os.path.getsize(node) for node in pool.nodes} == {20 * MIB - lost}

    pool.unmount()
    for node in pool.nodes:
        os.truncate(node, 20 * MIB)
    assert pool.mount().node_states() == ["online"] * 3
    assert_whole(pool)


def test_a_node_that_has_lost_data_with_its_end_stays_out(rig):
    pool = rig.create(3, "2+1", "image", 128 * MIB).mount()
    contents = write_random(pool.path / "first", MIB, seed=1)
    with pytest.raises(OSError, match="No space"), open(pool.path / "rest", "wb", 0) as file:
        while file.write(contents):
            pass
    pool.unmount()
    os.truncate(pool.nodes[0], 120 * MIB)
    assert "from 128 MiB to 120 MiB, which cuts off data" in node_of(pool.mount(), 0)["cause"]
    pool.unmount()

    os.truncate(pool.nodes[1], 120 * MIB)
    assert "-o ro " in mendfs("mount", *pool.nodes, pool.path, status=1).stderr
    assert (pool.mount("ro").path / "first").read_bytes() == contents
    assert os.path.getsize(pool.nodes[0]) == 120 * MIB


def test_sizes_that_differ_are_told_apart(rig):
    said = mendfs("create", *rig.nodes(3, "image", 16 * MIB - 4 * KIB), status=1).stderr
    assert f"{16 * MIB - 4 * KIB} bytes" in said and f"{16 * MIB} bytes" in said


@pytest.mark.parametrize("count, growth, table", [
    (2, 5 * MIB + 512, gpt), (3, 40 * MIB, dos), (3, GIB // 2, gpt)])
def test_nodes_that_grew_and_were_partitioned_are_opened_by_the_command_that_is_named(
        rig, count, growth, table):
    pool = filled(rig)
    for node in pool.nodes[:count]:
        os.truncate(node, SIZE + growth)
        overwrite(node, 0, bytes(MIB))
        table(node)

    said = mendfs("mount", *pool.nodes, pool.path, status=1).stderr
    assert snapshot(pool.mount(re.findall(r"-o (ro\S*)", said)[0]).path) == pool.expected
    pool.unmount()
    run_the_advice(said)
    assert_whole(pool)


@pytest.mark.parametrize("change", [7 * MIB, -512])
def test_a_resized_device_without_its_front_label_is_found_and_healed(rig, change):
    pool = filled(rig)
    name = uuid.UUID(pool.status()["uuid"])
    os.truncate(pool.nodes[0], SIZE + change)
    overwrite(pool.nodes[0], 0, bytes(MIB))
    pool.nodes = [rig.loop(image=node) for node in pool.nodes]
    assert pool.mount(nodes=[f"UUID={name}"]).node_states() == ["online"] * 3
    assert_whole(pool)


def with_large_sectors(rig, **how):
    loop = rig.loop(**how)
    run("losetup", "--direct-io=off", loop)
    if run("losetup", "--sector-size", 16 * KIB, loop, status=None).returncode:
        pytest.skip("this kernel has no sectors larger than a page")
    return loop


def test_large_sectors_are_refused_with_the_cause_and_the_way_out(rig):
    pool, disk = filled(rig), with_large_sectors(rig, size=SIZE)
    large = [with_large_sectors(rig, image=node) for node in pool.nodes[:2]]
    before = list(map(digest, [disk.image, *pool.nodes[:2]]))

    def refused(*command):
        said = mendfs(*command, status=1).stderr
        assert "sectors of 16 KiB" in said and "smaller sectors" in said, said

    refused("create", "--force", *rig.nodes(2, "image", SIZE), disk)
    refused("mount", *large, pool.nodes[2], pool.path)
    assert snapshot(pool.mount("ro", [*large, pool.nodes[2]]).path) == pool.expected
    pool.unmount()
    other = filled(rig).mount()
    refused("add", "--node", disk, other.path)
    refused("replace", "--node", 0, "--with", disk, other.path)
    assert list(map(digest, [disk.image, *pool.nodes[:2]])) == before

    pool.mount(nodes=[large[0], *pool.nodes[1:]])
    assert "sectors of 16 KiB" in node_of(pool, 0)["cause"]
