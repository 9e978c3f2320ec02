"""fsck as a command. tests/unit/fs/check_test.c plants each of its findings."""

import re
import shlex
import shutil

import pytest
from layout import Slots, flip_bit
from rig import MIB, REPOSITORY, mendfs, write_random

CLEAN, CORRECTED, ERRORS_LEFT, FAILED, USAGE = 0, 1, 4, 8, 16


@pytest.fixture
def stored(rig):
    pool = rig.create(code="rs:4+2").mount()
    write_random(pool.path / "file", 4 * MIB, seed=1)
    pool.unmount()
    return pool


def spoil(nodes):
    for node in nodes:
        flip_bit(node / "mendfs.slots", Slots(node).columns()[0])


def names(report):
    return {finding["name"]: finding["corrected"] for finding in report["findings"]}


def test_statuses_follow_fsck_8(rig, stored):
    assert "clean" in mendfs("fsck", *stored.nodes).stdout
    spoil(stored.nodes[:2])
    assert names(stored.fsck("--data", status=ERRORS_LEFT)) == {"bad-block": False}
    assert names(stored.fsck("-y", "--data", status=CORRECTED)) == {"bad-block": True}
    assert names(stored.fsck("-y", "--data", status=CLEAN)) == {}

    mendfs("fsck", rig.directory(), status=FAILED)
    for wrong in [], ["-n", "-y", *stored.nodes], ["-z", *stored.nodes]:
        mendfs("fsck", *wrong, status=USAGE)


def test_n_writes_nothing_and_a_boot_check_reads_no_data(rig):
    pool = rig.create(kind="loop").mount()
    write_random(pool.path / "file", 64 * MIB, seed=1)
    pool.sync()
    pool.kill()
    flip_bit(pool.nodes[0].image, 30)

    def total(counter):
        return sum(counter(node) for node in pool.nodes)

    written = total(lambda node: node.bytes_written())
    assert names(pool.fsck("-n", "--data", status=ERRORS_LEFT)) == {"bad-label": False}
    assert total(lambda node: node.bytes_written()) == written

    assert pool.fsck("-a", status=CORRECTED)["read_bytes"] == 0
    read = total(lambda node: node.bytes_read())
    pool.fsck("-p")
    assert total(lambda node: node.bytes_read()) - read < 24 * MIB


def test_a_mounted_pool_is_refused(pool):
    for operands in pool.nodes, [pool.path]:
        for mode in "-n", "-y", "-p":
            assert "mounted at" in mendfs("fsck", mode, *operands, status=FAILED).stderr


def test_a_missing_node_is_left_with_a_command_that_cures_it(rig, stored):
    stored.nodes[0] = stored.nodes[0].rename(rig.root / "it has spaces; and more")
    shutil.rmtree(stored.nodes[3])
    stored.fsck("-p", status=CLEAN)

    output = mendfs("fsck", "-y", *stored.nodes, status=ERRORS_LEFT).stdout
    [command] = re.findall("^  mendfs (replace --node 3 .*)", output, re.MULTILINE)
    mendfs(*shlex.split(command.replace("NEW", str(stored.nodes[3]))))
    stored.fsck("--data")


def test_a_damaged_file_is_listed_and_kept(stored):
    spoil(stored.nodes)
    output = mendfs("fsck", "-y", "--data", *stored.nodes, status=ERRORS_LEFT).stdout
    assert re.search(r"damaged-file.*\n  /file\n    bytes 0-4095, ", output)

    [damaged] = stored.fsck(status=ERRORS_LEFT)["damaged_files"]
    assert [length for _, length in damaged["ranges"]] == [4096] * 4
    assert (stored.mount().path / "file").stat().st_size == 4 * MIB
    assert stored.json("scrub", status=1)["damaged_files"] == [damaged]
    assert stored.status()["damaged_files"] == [damaged]


def test_each_finding_has_a_line_in_the_manual():
    source = (REPOSITORY / "fs/check/findings.c").read_text()
    page = (REPOSITORY / "docs/recovery.md").read_text().split("### Findings")[1].split("\n## ")[0]
    assert re.findall(r"^\| `([a-z-]+)`", page, re.MULTILINE) == re.findall(r'= {"(.*?)"', source)
