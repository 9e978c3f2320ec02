"""Pools under other releases of ISA-L, for which tests/support/other_isal.c stands in."""

import os

import pytest
from rig import MENDFS, MIB, fill, mendfs, snapshot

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
