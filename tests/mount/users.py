"""Acting as other users. All of it needs root."""

import contextlib
import ctypes
import os
import stat
from pathlib import Path

ALICE, BOB, CAROL = 60001, 60002, 60003  # each has a group of the same number
STAFF = 60100

CLONE_NEWNS = 0x20000
MS_BIND, MS_REC, MS_PRIVATE = 0x1000, 0x4000, 0x40000
MNT_DETACH = 2

libc = ctypes.CDLL(None, use_errno=True)


def call(function, *arguments):
    """Calls into libc, and raises its error as the os module would."""
    result = getattr(libc, function)(*arguments)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


@contextlib.contextmanager
def acting_as(user, groups=()):
    before = os.getegid(), os.getgroups()
    os.setgroups(groups)
    os.setegid(user)
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(before[0])
        os.setgroups(before[1])


def enter_private_mounts(scratch):
    """For a child process. The filesystem of `scratch` stays."""
    call("unshare", CLONE_NEWNS)
    call("mount", None, b"/", None, MS_REC | MS_PRIVATE, None)

    # Copies of other tests' mounts would keep those from ending.
    for line in Path("/proc/self/mounts").read_bytes().splitlines():
        source, point, kind = line.split()[:3]
        point = point.decode("unicode_escape").encode("latin-1")
        theirs = kind.startswith(b"fuse.") or source.startswith(b"/dev/loop")
        if theirs and not scratch.is_relative_to(os.fsdecode(point)):
            libc.umount2(point, MNT_DETACH)


def become_fuse_user(user, scratch):
    """For a child process. Only it sees the /dev/fuse that it may open, which lies in `scratch`."""
    enter_private_mounts(scratch)
    call("mount", b"tmpfs", bytes(scratch), b"tmpfs", 0, None)
    os.mknod(scratch / "fuse", stat.S_IFCHR | 0o600, os.stat("/dev/fuse").st_rdev)
    os.chown(scratch / "fuse", user, user)
    call("mount", bytes(scratch / "fuse"), b"/dev/fuse", None, MS_BIND, None)
    os.setgroups([])
    os.setgid(user)
    os.setuid(user)
