"""Copies that share their data: cp, copy_file_range and `mendfs clone`."""

import mmap
import os
import random
import re
import stat

from reader import Reader
from rig import (GIB, MENDFS, MIB, fill, json_of, mendfs, opened, require_root, run, snapshot,
                 write_random)
from users import ALICE, BOB, STAFF


def used(pool):
    status = os.statvfs(pool.path)
    return (status.f_blocks - status.f_bfree) * status.f_frsize


def likeness(root):
    """What a copy has in common with its source: all but inode numbers and times of change."""
    return {path: (owner[1:], times[:2], *rest)
            for path, (owner, times, *rest) in snapshot(root).items()}


def test_cp_shares_and_the_copies_part_when_written(pool):
    contents = write_random(pool.path / "source", 20 * MIB + 5, 1)
    before = used(pool)
    run("cp", pool.path / "source", pool.path / "copy")
    assert used(pool) == before

    with opened(pool.path / "copy") as copy:
        os.pwrite(copy, b"changed", MIB)
    pool.remount()
    assert (pool.path / "source").read_bytes() == contents
    (pool.path / "source").unlink()
    pool.sync()
    assert (pool.path / "copy").read_bytes() == contents[:MIB] + b"changed" + contents[MIB + 7:]
    (pool.path / "copy").unlink()
    pool.sync()
    assert used(pool) == 0
    pool.unmount()
    pool.fsck()
    assert Reader(pool.nodes).counters[15] == 2, "earlier releases must not write to it"


def test_a_copy_has_the_pages_that_were_changed_through_a_mapping(pool):
    with opened(pool.path / "source") as source, opened(pool.path / "copy") as copy:
        os.write(source, b"written")
        os.ftruncate(source, MIB)
        os.write(copy, b"c" * (MIB + 9))
        with mmap.mmap(source, MIB) as changed, mmap.mmap(copy, MIB) as replaced:
            changed[500000:500006] = b"mapped"
            replaced[:6] = b"hidden"
            assert os.copy_file_range(source, copy, MIB, 1, 3) == MIB - 1
            expected = b"hid" + changed[1:] + b"c" * 7
            assert replaced[:] == expected[:MIB]
    assert (pool.remount().path / "copy").read_bytes() == expected


def test_clone_copies_a_tree_as_cp_would(pool):
    require_root()
    top = fill(pool.path, 1)
    os.mkfifo(top / "pipe")
    os.mknod(top / "device", stat.S_IFBLK | 0o640, os.makedev(7, 300))
    with open(top / "image", "wb") as image:
        for offset in (0, 3 * MIB + 1):
            image.seek(offset)
            image.write(random.Random(offset).randbytes(5000))
        image.truncate(5 * MIB)
    os.chown(top / "image", ALICE, STAFF)
    os.chown(top / "soft", BOB, BOB, follow_symlinks=False)
    (top / "image").chmod(0o6750)
    os.setxattr(top / "a", "trusted.note", b"")
    run("setfacl", "--modify", f"user:{BOB}:r-x,default:group:{STAFF}:rwx", top / "a")
    (top / "a" / "b").chmod(0o2500)
    (pool.path / "into").mkdir()
    run("setfacl", "--modify", f"default:user:{ALICE}:rwx", pool.path / "into")

    before, copy = used(pool), pool.path / "into" / top.name
    report = json_of(mendfs("clone", "--json", f"{top}/", copy))
    assert used(pool) == before
    assert (report["files"], report["directories"], report["failures"]) == (47, 3, 0)
    assert abs(report["shared_bytes"] - before) < MIB // 4

    pool.remount()
    assert likeness(copy) == likeness(top)
    assert os.listxattr(copy) == [] and copy.stat().st_mtime_ns == top.stat().st_mtime_ns
    assert (copy / "sparse").stat().st_ino == (copy / "a" / "hard").stat().st_ino
    assert (copy / "device").stat().st_rdev == os.makedev(7, 300)
    assert (copy / "image").stat().st_blocks == (top / "image").stat().st_blocks


def test_clone_passes_over_holes_of_any_size(pool):
    with opened(pool.path / "image") as image:
        os.pwrite(image, b"middle", 2**30 * GIB)
        os.ftruncate(image, 2**31 * GIB)
    assert "Cloned 1 file," in mendfs("clone", "image", "copy", cwd=pool.path).stdout
    with opened(pool.path / "copy") as copy:
        assert os.pread(copy, 8, 2**30 * GIB - 1) == b"\0middle\0"
        assert os.fstat(copy).st_size == 2**31 * GIB


def test_clone_has_only_its_callers_permissions(rig):
    require_root()
    pool = rig.create().mount("allow_other")
    program = rig.path("mendfs")
    run("cp", MENDFS, program)
    top = pool.path / "source"
    (top / "closed").mkdir(parents=True, mode=0o700)
    for name, mode in ("open", 0o4555), ("secret", 0o600), ("closed/inner", 0o644):
        write_random(top / name, 5000, 1)
        os.setxattr(top / name, "user.note", b"kept")
        (top / name).chmod(mode)

    def clone(target):
        return run(program, "clone", top, target, status=1, user=ALICE, group=ALICE,
                   extra_groups=[]).stderr

    copy = pool.path / "copy"
    assert "Permission denied" in clone(copy) and not copy.exists()
    pool.path.chmod(0o777)
    complaints = clone(copy).splitlines()
    assert len(complaints) == 2 and all("Permission denied" in line for line in complaints)
    assert sorted(snapshot(copy)) == ["closed", "open"]
    status = (copy / "open").stat()
    assert (status.st_uid, stat.S_IMODE(status.st_mode)) == (ALICE, 0o555)
    assert os.getxattr(copy / "open", "user.note") == b"kept"


def test_clone_refuses_with_the_reason_and_leaves_nothing(rig, pool):
    top, outside = pool.path / "top", rig.directory("outside")
    (top / "inner").mkdir(parents=True)
    (pool.path / "safer").mkdir()
    mendfs("policy", "--code", "rs:3+3", pool.path / "safer")
    write_random(top / "inner" / "file", 5000, 1)
    write_random(outside / "file", 5000, 1)
    (pool.path / "link").symlink_to("top/inner")
    before = sorted(snapshot(pool.path))

    for source, target, reason in [
        (outside / "file", "new", "another filesystem"),
        ("top", outside / "new", "not in a mounted pool"),
        ("top", "safer", "exists already"),
        ("top", "link/new", "into itself"),
        ("top", "safer/new", "top/inner/file has the code .*policy of safer is rs:3\\+3"),
        ("absent", "new", "absent: No such file"),
        ("top", "absent/new", "absent: No such file"),
    ]:
        assert re.search(reason, mendfs("clone", source, target, cwd=pool.path, status=1).stderr)
    mendfs("clone", top, status=2)
    assert sorted(snapshot(pool.path)) == before and os.listdir(outside) == ["file"]
