"""Modes, owners, privileges, access control lists and extended attributes, on ext4 too."""

import errno
import os
import random
import stat
import struct
from pathlib import Path

import pytest
from rig import fails_with, opened, require_program, run
from users import ALICE, BOB, CAROL, STAFF, acting_as

CAPABILITY = "security.capability", struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def make(path, bits, owner=ALICE, group=STAFF):
    Path(path).write_bytes(b"contents")
    os.chown(path, owner, group)
    os.chmod(path, bits)
    return path


def acl_of(path):
    return run("getfacl", "-cnE", path).stdout.split()


def test_modes_keep_out_whom_they_should(place):
    make("file", 0o640)
    with acting_as(BOB, [STAFF]):
        assert Path("file").read_bytes() == b"contents"
        for number, operation, *arguments in [
            (errno.EACCES, os.truncate, 0), (errno.EPERM, os.chmod, 0o666),
            (errno.EPERM, os.chown, BOB, -1), (errno.EPERM, os.utime, (1, 1)),
            (errno.EACCES, os.setxattr, "user.note", b""),
        ]:
            with fails_with(number):
                operation("file", *arguments)
    with acting_as(CAROL), fails_with(errno.EACCES):
        Path("file").read_bytes()


def test_only_its_owner_removes_a_file_from_a_sticky_directory(place):
    place.chmod(0o1777)
    make("file", 0o666)
    with acting_as(BOB):
        os.mknod("own")
        for operation, *paths in (os.unlink, "file"), (os.rename, "own", "file"):
            with fails_with(errno.EPERM):
                operation(*paths)
    with acting_as(ALICE):
        os.unlink("file")


def test_a_setgid_directory_hands_down_its_group(place):
    os.chown(place, 0, STAFF)
    place.chmod(0o2777)
    with acting_as(BOB):
        os.mkdir("directory")
        os.mknod("outsider's", 0o2755)
    with acting_as(ALICE, [STAFF]):
        os.mknod("member's", 0o2755)
    found = {name: (mode(name), os.stat(name).st_gid) for name in os.listdir()}
    assert found == {"directory": (0o2755, STAFF), "outsider's": (0o755, STAFF),
                     "member's": (0o2755, STAFF)}


def copy_into(file):
    with opened("source", os.O_RDONLY) as source:
        os.copy_file_range(source, file, 3)


CHANGES = {
    "write": lambda file: os.write(file, b"x"),
    "O_TRUNC": lambda file: os.close(os.open(f"/proc/self/fd/{file}", os.O_WRONLY | os.O_TRUNC)),
    "truncate": lambda file: os.ftruncate(file, 1),
    "fallocate": lambda file: os.posix_fallocate(file, 0, 5000),
    "copy_file_range": copy_into,
}


def test_changing_contents_clears_privileges(place):
    make("source", 0o644)
    cases = [(BOB, [STAFF], 0o6777, 0o777), (BOB, [STAFF], 0o6666, 0o2666),
             (BOB, [], 0o6666, 0o666), (BOB, [], 0o2666, 0o666), (0, [], 0o6777, 0o6777)]
    found, expected = {}, {}
    for name, change in CHANGES.items():
        for user, groups, before, after in cases:
            path = f"{name}-{user}-{groups}-{before:o}"
            with opened(make(path, 0o666)) as file:
                os.write(file, b"so that the kernel has seen it without privileges")
                os.chmod(path, before)
                with acting_as(user, groups):
                    change(file)
            found[path], expected[path] = oct(mode(path)), oct(after)
    assert found == expected


@pytest.mark.parametrize("user", [0, BOB])
def test_changing_contents_removes_capabilities(place, user):
    make("source", 0o644)
    for name, change in CHANGES.items():
        with opened(make(name, 0o777)) as file:
            os.write(file, b"so that the kernel has seen it without them")
            os.setxattr(name, *CAPABILITY)
            with acting_as(user):
                change(file)
        assert os.listxattr(name) == [], name


def test_chown_clears_privileges_but_not_a_directory_s(place):
    for name, owner in ("other", BOB), ("same", ALICE), ("none", -1):
        os.setxattr(make(name, 0o6755), *CAPABILITY)
        os.chown(name, owner, -1)
        assert (mode(name), os.listxattr(name)) == (0o755, [])
    os.chown(make("locking", 0o6644), BOB, -1)
    assert mode("locking") == 0o2644
    make("outsider's", 0o2644)
    with acting_as(ALICE):
        os.chown("outsider's", -1, ALICE)
    assert mode("outsider's") == 0o644

    place.chmod(0o6777)
    for owner in BOB, -1:
        os.chown(place, owner, owner)
        assert mode(place) == 0o6777


def test_other_changes_keep_privileges(place):
    os.setxattr(make("file", 0o6755), *CAPABILITY)
    with acting_as(ALICE, [STAFF]):
        os.utime("file")
        os.utime("file", (1, 1))
        os.setxattr("file", "user.note", b"")
        os.rename("file", "moved")
    assert (mode("moved"), os.getxattr("moved", CAPABILITY[0])) == (0o6755, CAPABILITY[1])


def test_an_access_list_is_enforced_and_kept_in_step_with_the_mode(place):
    require_program("setfacl")
    run("setfacl", "-m", f"u:{BOB}:rw", make("file", 0o600))
    assert mode("file") == 0o660
    with acting_as(BOB):
        os.truncate("file", 1)
    os.chmod("file", 0o740)
    assert acl_of("file") == ["user::rwx", f"user:{BOB}:rw-", "group::---", "mask::r--",
                              "other::---"]
    with acting_as(BOB), fails_with(errno.EACCES):
        os.truncate("file", 0)
    run("setfacl", "--set", "u::r,g::w,o::x", "file")
    assert (mode("file"), os.listxattr("file")) == (0o421, [])


def test_a_default_list_is_inherited_in_place_of_the_umask(place):
    require_program("setfacl")
    run("setfacl", "-d", "--set", f"u::rwx,u:{BOB}:rwx,g::rx,o::-", ".")
    os.umask(0o077)
    os.mkdir("directory")
    os.mknod("directory/file", 0o666)
    assert acl_of("directory/file") == ["user::rw-", f"user:{BOB}:rwx", "group::r-x", "mask::rw-",
                                        "other::---"]
    run("setfacl", "-k", ".")
    os.mknod("plain", 0o666)
    assert [mode(path) for path in ("directory", "directory/file", "plain")] == [
        0o770, 0o660, 0o600]


def test_an_outsider_who_sets_an_access_list_loses_setgid(place):
    require_program("setfacl")
    for groups, expected in ([STAFF], 0o2775), ([], 0o775):
        run("setfacl", "-m", f"u:{BOB}:rwx", make(f"file{groups}", 0o2755), user=ALICE, group=ALICE,
            extra_groups=groups)
        assert mode(f"file{groups}") == expected


def test_extended_attributes_hold_up_to_64_kib(place):
    values = {"user.empty": b"", "user.large": random.Random(1).randbytes(65536),
              "user." + "n" * 250: b"\0", "trusted.secret": b"root's"}
    make("file", 0o666)
    for name, value in values.items():
        os.setxattr("file", name, b"old", os.XATTR_CREATE)
        os.setxattr("file", name, value, os.XATTR_REPLACE)
    assert {name: os.getxattr("file", name) for name in os.listxattr("file")} == values
    with acting_as(BOB):
        assert "trusted.secret" not in os.listxattr("file")

    for number, operation, *arguments in [
        (errno.E2BIG, os.setxattr, "user.larger", bytes(65537)),
        (errno.EEXIST, os.setxattr, "user.empty", b"", os.XATTR_CREATE),
        (errno.ENODATA, os.setxattr, "user.absent", b"", os.XATTR_REPLACE),
        (errno.ENODATA, os.getxattr, "user.absent"), (errno.ENODATA, os.removexattr, "user.absent"),
        (errno.EOPNOTSUPP, os.setxattr, "unknown.space", b""),
    ]:
        with fails_with(number):
            operation("file", *arguments)
