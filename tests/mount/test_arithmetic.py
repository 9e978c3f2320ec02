"""Pools under other releases of ISA-L, for which tests/support/other_isal.c stands in."""

import errno
import os

import pytest
from make_fixtures import contents_of
from rig import KIB, MENDFS, MIB, fill, mendfs, opened, snapshot, write_random
from test_format import unpack

OTHER_ISAL = MENDFS.parents[1] / "tests/support/libother-isal.so"


def under_other_isal(kernel, mode="right"):
    assert OTHER_ISAL.exists()
    sanitizer = os.environ["ASAN_OPTIONS"] + ":verify_asan_link_order=0"
    return os.environ | {"LD_PRELOAD": str(OTHER_ISAL), "OTHER_ISAL": mode,
                         "MENDFS_KERNEL": kernel, "ASAN_OPTIONS": sanitizer}


@pytest.mark.parametrize("kernel, mode, warning", [
    ("", "right", None),
    ("isal", "right", None),
    ("portable", "wrong", "ISA-L library gives wrong results"),
    ("isal", "wrong", "isal arithmetic gives wrong results on this machine; using portable"),
])
@pytest.mark.parametrize("code", ["rs:4+2", "less:4+2"])
def test_the_library_changes_no_byte(rig, code, kernel, mode, warning):
    other = under_other_isal(kernel, mode)
    pool = rig.adopt(rig.nodes(6))
    said = mendfs("create", "--size", 32 * MIB, "--code", code, *pool.nodes, env=other).stderr
    assert warning in said if warning else "wrong results" not in said

    fill(pool.mount(env=other).path, seed=1, large=MIB, small_files=4)
    expected = snapshot(pool.path)
    pool.unmount()
    assert pool.fsck("--data")["findings"] == []
    for environment in (other, os.environ):
        assert snapshot(pool.mount("ro", pool.nodes[2:], env=environment).path) == expected
        pool.unmount()


def test_the_codes_are_the_same_under_another_library():
    command = ("codes", "--nodes", 6, "--json")
    assert mendfs(*command, env=under_other_isal("")).stdout == mendfs(*command).stdout


def failed_reads(path, contents):
    """Every read that succeeds must give the right bytes."""
    failed = 0
    with opened(path, os.O_RDONLY | os.O_DIRECT) as file:
        for size in (4 * KIB, MIB):
            for at in range(0, len(contents), 100 * KIB):
                try:
                    part = os.pread(file, size, at)
                    assert part and part == contents[at:at + len(part)]
                except OSError as error:
                    assert error.errno == errno.EIO
                    failed += 1
    return failed


def test_miscomputed_parity_gives_errors_until_a_scrub_heals_it(rig):
    pool = rig.create(6, "rs:4+2", size=32 * MIB).mount(env=under_other_isal("isal", "sly"))
    contents = write_random(pool.path / "file", 3 * MIB, seed=1)
    assert failed_reads(pool.remount("ro", pool.nodes[1:]).path / "file", contents) > 0

    assert pool.remount().json("scrub")["bad_parity_stripes"] == 4
    assert pool.json("scrub")["bad_parity_stripes"] == 0
    assert pool.status()["state"] == "healthy"
    assert failed_reads(pool.remount("ro", pool.nodes[2:]).path / "file", contents) == 0


def test_wrong_results_of_a_degraded_read_are_not_returned(rig):
    pool = rig.create(6, "rs:4+2", size=32 * MIB).mount()
    contents = write_random(pool.path / "file", 3 * MIB, seed=1)
    pool.unmount()
    pool.mount("ro", pool.nodes[2:], env=under_other_isal("isal", "sly"))
    assert failed_reads(pool.path / "file", contents) > 0


def test_a_pool_that_an_earlier_release_miscomputed_is_found_out_and_healed(rig):
    pool, expected = unpack(rig, "1/miscomputed")
    contents = (pool.mount("ro").path / "file").read_bytes()
    assert failed_reads(pool.remount("ro", pool.nodes[4:]).path / "file", contents) > 0
    pool.unmount()
    findings = pool.fsck("--data", status=4)["findings"]
    assert {finding["name"] for finding in findings} == {"bad-parity", "weak-code"}

    assert "policy --code" in pool.mount().command("scrub", status=1).stderr
    pool.command("policy", "--code", "clay:8+4", "--rewrite")
    assert pool.json("scrub")["bad_parity_stripes"] == 0
    assert contents_of(pool.remount("ro", pool.nodes[4:]).path) == expected
