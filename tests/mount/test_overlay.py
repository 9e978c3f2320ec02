"""What overlayfs needs of its upper directory, and overlayfs itself."""

import contextlib
import errno
import os
import shutil
import stat
from pathlib import Path

from rig import fails_with, fill, opened, require, require_root, run, snapshot, wait_until
from users import call

AT_FDCWD, AT_SYMLINK_FOLLOW, RENAME_WHITEOUT = -100, 0x400, 4


def give_name(descriptor, name):
    call("linkat", AT_FDCWD, f"/proc/self/fd/{descriptor}".encode(), AT_FDCWD, os.fsencode(name),
         AT_SYMLINK_FOLLOW)


def test_a_file_can_be_made_first_and_named_later(place):
    before = os.stat(".").st_mtime_ns
    with opened(".", os.O_TMPFILE | os.O_RDWR, 0o666) as file:
        os.write(file, b"text")
        assert (os.fstat(file).st_nlink, os.fstat(file).st_mode) == (0, stat.S_IFREG | 0o644)
        assert os.listdir() == [] and os.stat(".").st_mtime_ns == before
        give_name(file, "name")
        assert os.fstat(file).st_nlink == 1
    assert Path("name").read_bytes() == b"text"
    with opened(".", os.O_TMPFILE | os.O_RDWR | os.O_EXCL) as file, fails_with(errno.ENOENT):
        give_name(file, "never")


def test_one_that_is_closed_without_a_name_gives_its_space_back(pool):
    def used():
        space = os.statvfs(pool.path)
        return space.f_blocks - space.f_bfree

    with opened(pool.path, os.O_TMPFILE | os.O_RDWR) as file:
        os.write(file, os.urandom(40960))
        assert used() == 10
    wait_until(lambda: used() == 0, "the file is deleted")


def test_a_rename_can_leave_a_whiteout(place):
    Path("old").write_text("text")
    call("renameat2", AT_FDCWD, b"old", AT_FDCWD, b"new", RENAME_WHITEOUT)
    assert Path("new").read_text() == "text"
    assert (os.stat("old").st_mode, os.stat("old").st_rdev) == (stat.S_IFCHR, 0)


@contextlib.contextmanager
def overlay(rig, pool):
    merged = rig.directory("merged")
    layers = [f"{name}dir={pool.path / name}" for name in ("lower", "upper", "work")]
    run("mount", "-t", "overlay", "-o", ",".join(layers), "overlay", merged)
    try:
        yield merged
    finally:
        run("umount", merged)


def contents(root):
    return {path.relative_to(root): path.is_file() and path.read_bytes()
            for path in root.rglob("*")}


def rearrange(root):
    with open(root / "tree/changed", "a") as file:
        file.write(" and more")
    (root / "tree/deleted").unlink()
    (root / "tree/moved").rename(root / "arrived")
    shutil.rmtree(root / "tree/emptied")
    (root / "tree/emptied").mkdir()


def test_a_pool_holds_all_the_layers_of_an_overlay(rig, pool):
    require_root()
    require("overlay" in Path("/proc/filesystems").read_text(), "the kernel has no overlayfs")
    lower, plain = pool.path / "lower", rig.path("plain")
    for name in "upper", "work", "lower/tree/emptied":
        (pool.path / name).mkdir(parents=True)
    for name in "changed", "deleted", "moved", "emptied/file":
        (lower / "tree" / name).write_text(name)
    shutil.copytree(lower, plain)
    untouched = snapshot(lower)

    rearrange(plain)
    with overlay(rig, pool) as merged:
        rearrange(merged)
        assert contents(merged) == contents(plain)
        (merged / "new").mkdir()
        fill(merged / "new", 1, large=100000, small_files=5)
        seen = snapshot(merged / "new"), contents(merged / "tree")
    assert stat.S_ISCHR((pool.path / "upper/tree/moved").stat().st_mode)

    with overlay(rig, pool.remount()) as merged:
        assert (snapshot(merged / "new"), contents(merged / "tree")) == seen
    assert snapshot(lower) == untouched
    pool.unmount()
    pool.fsck()
