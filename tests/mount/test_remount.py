"""Changing a mounted pool's options. test_boot.py does it through mount(8)."""

import errno
import os

from rig import MIB, fails_with, mendfs, opened, require_root, wait_until, write_random


def remount(pool, options, status=0):
    return mendfs("mount", "-o", f"remount,{options}", pool.path, status=status).stderr


def test_read_only_and_back_keeps_open_files_and_other_options(rig):
    require_root()
    pool = rig.create().mount("noexec")
    file = pool.path / "file"
    file.write_text("text")
    with opened(file):
        assert "open for writing" in remount(pool, "ro", status=1)

    with opened(file, os.O_RDONLY) as reading:
        remount(pool, "ro")
        with fails_with(errno.EROFS):
            file.write_text("more")
        assert os.read(reading, 4) == b"text"
        remount(pool, "rw")
    assert os.statvfs(pool.path).f_flag & (os.ST_RDONLY | os.ST_NOEXEC) == os.ST_NOEXEC

    file.write_text("last")
    remount(pool, "ro")
    pool.kill()
    assert (pool.mount().path / "file").read_text() == "last"


def test_the_daemon_takes_its_own_options(rig):
    require_root()
    pool = rig.create(4, "rs:2+1").mount()
    write_random(pool.path / "file", MIB, 1)
    pool.remount(nodes=pool.nodes[1:])
    remount(pool, "noatime,sync,repair_delay=0")
    before = os.stat(pool.path).st_atime_ns
    assert os.listdir(pool.path) and os.stat(pool.path).st_atime_ns == before
    wait_until(lambda: pool.status()["tolerates"] == 1, "the absent node's columns are rebuilt")
    assert "begins with strictatime" in remount(pool, "strictatime")

    (pool.path / "synced").mkdir()
    pool.kill()
    assert (pool.mount(nodes=pool.nodes[1:]).path / "synced").exists()


def test_what_cannot_change_is_refused_and_changes_nothing(pool):
    for option in "deadline=1m", "snapdir=past", "allow_other":
        assert f"cannot change {option.split('=')[0]}" in remount(pool, f"ro,{option}", status=1)
    assert "unknown" in remount(pool, "ro,colour", status=2)
    remount(pool, "deadline=20s,snapdir=.snapshots")
    (pool.path / "file").touch()

    assert "was mounted read-only" in remount(pool.remount("ro"), "rw", status=1)
    pool.unmount()
    assert "no pool is mounted" in remount(pool, "ro", status=1)
