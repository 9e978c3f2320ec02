"""A flipped bit, wherever it is, never reaches the reader."""

import errno
import os
import random

import pytest
from layout import BLOCK, Slots, blocks_of, flip_bit
from rig import MIB, fails_with, fill, mendfs, opened, snapshot, write_random

MARK = "a-name-that-is-easy-to-find"


class Stored:
    """An unmounted pool, and what it should read as."""

    def __init__(self, rig, code):
        self.pool = pool = rig.create(code=code).mount()
        self.contents = write_random(pool.path / "file", 12 * MIB, seed=1)
        self.data_blocks = blocks_of(self.contents)
        for i in range(200):
            (pool.path / f"{MARK}-{i}").symlink_to(f"target-{i}")
        self.expected = snapshot(pool.path)
        pool.unmount()

    def places(self, node, part):
        """The file and offset of each block of that kind."""
        slots = Slots(node)
        if part == "label":
            return [(label, at) for label in sorted(node.glob("mendfs.label*"))
                    for at in range(0, MIB, BLOCK) if any(read_block(label, at))]
        if part == "catalog":
            offsets = [at for at in slots.used_blocks() if MARK.encode() in slots.block(at)]
        elif part == "table":
            offsets = [at + slots.column_bytes for at in slots.columns()]
        else:
            offsets = [slot + at for slot in slots.columns()
                       if (slots.block(slot) in self.data_blocks) == (part == "data")
                       for at in range(0, slots.column_bytes, 4 * BLOCK)]
        return [(slots.file, at) for at in offsets]

    def flip(self, nodes, part, seed=1):
        rng = random.Random(seed)
        places = [place for node in nodes for place in self.places(node, part)]
        assert places
        for file, at in places:
            used = len(read_block(file, at).rstrip(b"\0")) or BLOCK
            flip_bit(file, at + rng.randrange(used), rng.randrange(8))

    def holders(self, part):
        return [node for node in self.pool.nodes if self.places(node, part)]


def read_block(path, offset):
    with opened(path, os.O_RDONLY) as file:
        return os.pread(file, BLOCK, offset)


def checksum_errors(pool):
    return [node["checksum_errors"] for node in pool.status()["nodes"]]


@pytest.mark.parametrize("code", ["clay:4+2", "rdp:4+2"])
@pytest.mark.parametrize("part", ["data", "table"])
def test_flips_on_two_nodes_are_read_around_and_blamed_on_them(rig, part, code):
    stored = Stored(rig, code)
    pool = stored.pool
    stored.flip(pool.nodes[1:3], part)
    assert snapshot(pool.mount("ro").path) == stored.expected
    assert [count > 0 for count in checksum_errors(pool)] == [i in (1, 2) for i in range(6)]


@pytest.mark.parametrize("code", ["clay:4+2", "rs:4+2"])
def test_flipped_parity_spoils_neither_a_degraded_read_nor_a_rebuild(rig, code):
    stored = Stored(rig, code)
    pool = stored.pool
    stored.flip(pool.nodes[:1], "parity")
    assert snapshot(pool.mount("ro", pool.nodes[:2] + pool.nodes[3:]).path) == stored.expected

    pool.remount(nodes=pool.nodes[:2] + pool.nodes[3:]).replace({2: rig.directory()})
    assert checksum_errors(pool)[0] > 0
    assert snapshot(pool.remount("ro", pool.nodes[2:]).path) == stored.expected


def test_flipped_catalog_pages_are_read_from_their_last_good_copy(rig):
    stored = Stored(rig, "4+2")
    holders = stored.holders("catalog")
    assert len(holders) == 3
    for good in holders:
        bad = [node for node in holders if node != good]
        originals = {node: Slots(node).bytes for node in bad}
        stored.flip(bad, "catalog")
        assert snapshot(stored.pool.mount("ro").path) == stored.expected
        stored.pool.unmount()
        stored.pool.fsck("-n", status=4)
        for node, original in originals.items():
            Slots(node).file.write_bytes(original)


def test_a_catalog_page_that_is_flipped_in_every_copy_gives_an_error(rig):
    stored = Stored(rig, "4+2")
    stored.flip(stored.pool.nodes, "catalog")
    stored.pool.mount("ro")
    with fails_with(errno.EIO):
        os.readlink(stored.pool.path / f"{MARK}-7")


@pytest.mark.parametrize("end", ["mendfs.label0", "mendfs.label1"])
def test_a_flip_in_one_label_of_every_node_costs_nothing(rig, end):
    stored = Stored(rig, "4+2")
    pool, rng = stored.pool, random.Random(1)
    for node in pool.nodes:
        for file, at in stored.places(node, "label"):
            if file.name == end:
                flip_bit(file, at + rng.randrange(64), rng.randrange(8))
    assert snapshot(pool.mount("ro").path) == stored.expected
    assert pool.node_states() == ["online"] * 6


def test_flips_in_both_labels_cost_only_that_node(rig):
    stored = Stored(rig, "4+2")
    stored.flip(stored.pool.nodes[:2], "label")
    assert snapshot(stored.pool.mount().path) == stored.expected
    assert stored.pool.node_states()[2:] == ["online"] * 4


@pytest.mark.parametrize("part", ["data", "parity", "table", "catalog"])
def test_fsck_finds_flips_and_corrects_them(rig, part):
    stored = Stored(rig, "4+2")
    pool = stored.pool
    stored.flip(stored.holders(part)[:2], part)
    assert pool.fsck("-n", "--data", status=4)["damaged_files"] == []
    pool.fsck("-y", "--data", status=1)
    pool.fsck("-n", "--data")


def test_flips_past_tolerance_give_errors_and_never_wrong_bytes(rig):
    stored = Stored(rig, "rs:4+2")
    stored.flip(stored.pool.nodes[:4], "data")
    stored.flip(stored.pool.nodes[:4], "parity")
    failed = 0
    with opened(stored.pool.mount("ro").path / "file", os.O_RDONLY) as file:
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
        for at in range(0, len(stored.contents), 7 * BLOCK):
            try:
                assert os.pread(file, BLOCK, at) == stored.contents[at:at + BLOCK]
            except OSError as error:
                assert error.errno == errno.EIO
                failed += 1
    assert 0 < failed < len(stored.contents) // (7 * BLOCK) // 3


def test_flips_in_the_journal_lose_nothing_that_was_synced(pool):
    fill(pool.path, seed=1, large=MIB)
    (pool.path / "late").write_text(MARK)
    expected = snapshot(pool.path)
    mendfs("sync", pool.path)
    pool.kill()

    holders = [slots for slots in map(Slots, pool.nodes) if MARK.encode() in slots.bytes]
    assert len(holders) == 3
    for slots in holders[:2]:
        flip_bit(slots.file, slots.bytes.index(MARK.encode()))
    assert snapshot(pool.mount().path) == expected


def test_a_last_commit_that_has_rotted_in_every_copy_leaves_the_one_before(pool):
    (pool.path / "early").write_text("kept")
    pool.sync()
    (pool.path / "late").symlink_to(MARK)
    with opened(pool.path, os.O_RDONLY) as root:
        os.fsync(root)
    pool.kill()

    for slots in map(Slots, pool.nodes):
        if MARK.encode() in slots.bytes:
            flip_bit(slots.file, slots.bytes.index(MARK.encode()))
    assert os.listdir(pool.mount().path) == ["early"]
    assert (pool.path / "early").read_text() == "kept"


def test_rot_counts_as_redundancy_until_it_is_read(rig):
    stored = Stored(rig, "rs:4+2")
    stored.flip(stored.holders("parity")[:1], "parity")
    pool = stored.pool.mount()
    assert pool.status()["state"] == "healthy" and not any(checksum_errors(pool))
    pool.command("scrub")
    assert any(checksum_errors(pool))
