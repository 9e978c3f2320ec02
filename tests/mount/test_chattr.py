"""Immutable and append-only files, on ext4 too."""

import contextlib
import errno
import fcntl
import mmap
import os
import struct
from pathlib import Path

import pytest
from rig import MIB, fails_with, opened, require_root, run
from users import ALICE, acting_as

FS_IOC_GETFLAGS, FS_IOC_SETFLAGS = 0x80086601, 0x40086602
IMMUTABLE, APPEND_ONLY = 0x10, 0x20


def change_flags(path, add=0, remove=0):
    with opened(path, os.O_RDONLY) as file:
        flags, = struct.unpack("I", fcntl.ioctl(file, FS_IOC_GETFLAGS, bytes(4)))
        fcntl.ioctl(file, FS_IOC_SETFLAGS, struct.pack("I", flags & ~remove | add))


@contextlib.contextmanager
def protected(path, flag):
    change_flags(path, add=flag)
    try:
        yield
    finally:
        change_flags(path, remove=flag)


def write(path, flags=0):
    with opened(path, os.O_WRONLY | flags) as file:
        os.write(file, b"more")


def allowed(operations):
    """The names of those that do not fail with EPERM."""
    names = []
    for name, operation in operations.items():
        with contextlib.suppress(PermissionError):
            operation()
            names.append(name)
    return names


@pytest.mark.parametrize("flag, expected", [(IMMUTABLE, []), (APPEND_ONLY, ["append", "touch"])])
def test_what_a_protected_file_allows(place, flag, expected):
    file = Path("file")
    file.write_bytes(b"text")
    os.setxattr(file, "user.a", b"1")
    Path("other").touch()
    with protected(file, flag):
        assert allowed({
            "write": lambda: write(file),
            "empty": lambda: write(file, os.O_TRUNC | os.O_APPEND),
            "append": lambda: write(file, os.O_APPEND),
            "truncate": lambda: os.truncate(file, 1),
            "chmod": lambda: os.chmod(file, 0o600),
            "chown": lambda: os.chown(file, ALICE, -1),
            "touch": lambda: os.utime(file),
            "backdate": lambda: os.utime(file, (1, 1)),
            "setxattr": lambda: os.setxattr(file, "user.a", b"2"),
            "removexattr": lambda: os.removexattr(file, "user.a"),
            "link": lambda: os.link(file, "link"),
            "rename": lambda: os.rename(file, "new"),
            "replace": lambda: os.rename("other", file),
            "unlink": file.unlink,
        }) == expected
        assert file.read_bytes() == (b"textmore" if expected else b"text")
    file.unlink()


@pytest.mark.parametrize("flag, expected", [
    (IMMUTABLE, ["write"]), (APPEND_ONLY, ["write", "create", "mkdir", "link", "move in"])])
def test_what_a_protected_directory_allows(place, flag, expected):
    os.makedirs("top/below")
    for name in "top/file", "one", "two":
        Path(name).touch()
    with protected("top", flag):
        assert allowed({
            "write": lambda: write("top/file"),
            "create": Path("top/new").touch,
            "mkdir": Path("top/directory").mkdir,
            "link": lambda: os.link("one", "top/link"),
            "move in": lambda: os.rename("one", "top/one"),
            "move over": lambda: os.rename("two", "top/file"),
            "move out": lambda: os.rename("top/file", "file"),
            "rename": lambda: os.rename("top/file", "top/other"),
            "unlink": Path("top/file").unlink,
            "rmdir": Path("top/below").rmdir,
            "move it": lambda: os.rename("top", "elsewhere"),
        }) == expected


def test_an_owner_can_neither_set_nor_lift_them(place):
    Path("file").touch()
    os.chown("file", ALICE, ALICE)
    with acting_as(ALICE), fails_with(errno.EPERM):
        change_flags("file", add=APPEND_ONLY)
    with protected("file", IMMUTABLE), acting_as(ALICE), fails_with(errno.EPERM):
        change_flags("file", remove=IMMUTABLE)


def test_what_was_open_before_can_change_nothing_more(pool):
    require_root()
    path = pool.path / "file"
    path.write_bytes(bytes(4096))
    with opened(path) as file, mmap.mmap(file, 4096) as memory:
        memory[:6] = b"before"
        run("chattr", "+i", path)
        with fails_with(errno.EPERM):
            os.pwrite(file, b"after" * 1000, 0)
        memory[:5] = b"after"
        with fails_with(errno.EPERM):
            memory.flush()
    pool.sync()
    assert run("chattr", "+d", path, status=1).stderr.startswith("chattr: Operation not supported")

    pool.remount()
    assert path.read_bytes() == b"before".ljust(4096, b"\0")
    assert run("lsattr", path).stdout.split()[0].strip("-") == "i"
    with fails_with(errno.EPERM):
        os.open(path, os.O_RDWR)


def test_a_long_direct_write_is_appended_whole(pool):
    require_root()
    path = pool.path / "log"
    path.touch()
    run("chattr", "+a", path)
    with opened(path, os.O_WRONLY | os.O_APPEND | os.O_DIRECT) as log:
        with mmap.mmap(-1, 8 * MIB) as memory:
            memory[:] = contents = os.urandom(8 * MIB)
            assert os.write(log, memory) == 8 * MIB
    assert path.read_bytes() == contents
