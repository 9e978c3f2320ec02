"""Every way of asking for durability, through a real mount, followed at once by a power cut.

The nodes are NBD servers that keep what was not flushed in a cache, and die with the daemon.
"""

import contextlib
import errno
import mmap
import os
import platform
import random
import re

import pytest
from aio import Queue
from dirty import dirty_pages
from rig import (KIB, MENDFS, MIB, fails_with, is_mounted, mendfs, require,
                 require_root, run, wait_until)
from servers import Server
from users import call

OLD, NEW = (random.Random(seed).randbytes(64 * KIB) for seed in (1, 2))
HEARTBEAT_AT = 4 * KIB
PUNCH_HOLE = 3  # with KEEP_SIZE


def erase_heartbeat(server):
    """The next mount would watch it for ten seconds."""
    with open(server.image, "r+b") as image:
        os.pwrite(image.fileno(), bytes(4 * KIB), HEARTBEAT_AT)


class Computer:
    """A mounted pool that holds `file`, `other` and an empty `directory`, all committed."""

    def __init__(self, rig, stack, options, arguments):
        self.servers = []
        for _ in range(3):
            server = Server(rig, *arguments, "--filter=cache", "cache=writeback", size=128 * MIB)
            stack.callback(server.close)
            self.servers.append(server.start())
        self.pool = rig.create(self.servers, "rs:2+1").mount(options)
        stack.callback(self.pool.kill)
        self.path, self.file = self.pool.path, self.pool.path / "file"
        self.descriptors = []
        stack.callback(self._close_all)

        (self.path / "directory").mkdir()
        (self.path / "other").write_bytes(NEW)
        self.file.write_bytes(OLD)
        os.setxattr(self.file, "user.old", b"old")
        self.pool.sync()

    def open(self, flags=0, name="file"):
        """The descriptor stays open until after the cut."""
        self.descriptors.append(os.open(self.path / name, flags or os.O_RDONLY))
        return self.descriptors[-1]

    def _close_all(self):
        while self.descriptors:
            with contextlib.suppress(OSError):
                os.close(self.descriptors.pop())

    def cut_power(self):
        """Returns the mount point, with the pool mounted again but for one node."""
        for process in self.pool.daemon, *(server.process for server in self.servers):
            if process:
                process.kill()
        self.pool.kill()
        self._close_all()
        for server in self.servers:
            server.kill()
            erase_heartbeat(server)
        return self.pool.mount("ro", [server.image for server in self.servers[1:]]).path


@pytest.fixture
def boot(rig):
    with contextlib.ExitStack() as stack:
        yield lambda options=None, *arguments: Computer(rig, stack, options, arguments)


def aligned(contents):
    memory = mmap.mmap(-1, len(contents))
    memory[:] = contents
    return memory


def write_and(sync, name="file"):
    def way(computer):
        os.write(computer.open(os.O_WRONLY), NEW)
        sync(computer.open(name=name))
    return way


def write_with(flags=0, call_flags=0):
    return lambda computer: os.pwritev(computer.open(os.O_WRONLY | flags), [aligned(NEW)], 0,
                                       call_flags)


def queue_with(flags=0, call_flags=0):
    def way(computer):
        queue, memory = Queue(), aligned(NEW)  # destroying the queue would give the timer time
        queue.write(computer.open(os.O_WRONLY | os.O_DIRECT | flags), memory, 0, call_flags)
        queue.wait()
    return way


def copy_with(flags=0):
    return lambda computer: os.copy_file_range(computer.open(name="other"),
                                               computer.open(os.O_WRONLY | flags), len(NEW))


def send_file(computer):
    os.sendfile(computer.open(os.O_WRONLY | os.O_SYNC), computer.open(name="other"), 0, len(NEW))


def map_and(sync):
    def way(computer):
        with mmap.mmap(file := computer.open(os.O_RDWR), 0) as mapped:
            mapped[:] = NEW
            sync(file, mapped)
    return way


def punch(computer, flags=0):
    call("fallocate", computer.open(os.O_WRONLY | flags), PUNCH_HOLE, 0, len(OLD))


WRITES = {
    "fsync": (None, write_and(os.fsync)),
    "fdatasync": (None, write_and(os.fdatasync)),
    "fsync of another file": (None, write_and(os.fsync, "other")),
    "fsync of a directory": (None, write_and(os.fsync, "directory")),
    "msync": (None, map_and(lambda _, mapped: mapped.flush())),
    "fsync of a mapped file": (None, map_and(lambda file, _: os.fsync(file))),
    "O_SYNC": (None, write_with(os.O_SYNC)),
    "O_DSYNC": (None, write_with(os.O_DSYNC)),
    "RWF_SYNC": (None, write_with(call_flags=os.RWF_SYNC)),
    "direct, O_DSYNC": (None, write_with(os.O_DIRECT | os.O_DSYNC)),
    "queued, O_SYNC": (None, queue_with(os.O_SYNC)),
    "queued, O_DSYNC": (None, queue_with(os.O_DSYNC)),
    "queued, RWF_DSYNC": (None, queue_with(call_flags=os.RWF_DSYNC)),
    "sendfile, O_SYNC": (None, send_file),
    "copy_file_range, O_DSYNC": (None, copy_with(os.O_DSYNC)),
    "-o sync": ("sync", write_with()),
    "-o sync, queued": ("sync", queue_with()),
    "-o sync, copy_file_range": ("sync", copy_with()),
}


@pytest.mark.parametrize("way", WRITES)
def test_a_write_survives(boot, way):
    options, write = WRITES[way]
    write(computer := boot(options))
    assert (computer.cut_power() / "file").read_bytes() == NEW


def test_the_cut_would_show_a_missing_flush(boot):
    computer = boot()
    computer.pool.unmount()
    for server in computer.servers:
        server.stop()
        erase_heartbeat(server)
        server.arguments = ("--filter=fua", "fuamode=discard", *server.arguments)
        server.start()
    computer.pool.mount()
    write_and(os.fsync)(computer)
    assert (computer.cut_power() / "file").read_bytes() == OLD


def state(path):
    """Without the times that a change sets by itself."""
    status = (path / "file").stat() if (path / "file").exists() else None
    return sorted(os.listdir(path)), status and (
        status.st_mode, min(status.st_mtime, 1), os.listxattr(path / "file"),
        (path / "file").read_bytes())


NAMES = {
    "create": lambda c: c.open(os.O_CREAT | os.O_WRONLY, "new"),
    "mkdir": lambda c: os.mkdir(c.path / "new"),
    "mknod": lambda c: os.mkfifo(c.path / "new"),
    "symlink": lambda c: os.symlink("file", c.path / "new"),
    "link": lambda c: os.link(c.file, c.path / "new"),
    "rename": lambda c: os.rename(c.file, c.path / "new"),
    "unlink": lambda c: os.unlink(c.file),
    "rmdir": lambda c: os.rmdir(c.path / "directory"),
}
ATTRIBUTES = {
    "chmod": lambda c: os.chmod(c.file, 0o400),
    "utime": lambda c: os.utime(c.file, (0, 0)),
    "truncate": lambda c: os.truncate(c.file, 1),
    "setxattr": lambda c: os.setxattr(c.file, "user.new", b"new"),
    "removexattr": lambda c: os.removexattr(c.file, "user.old"),
    "fallocate": punch,
}
CHANGES = {
    **{f"-o dirsync, {name}": ("dirsync", change) for name, change in NAMES.items()},
    **{f"-o sync, {name}": ("sync", change) for name, change in ATTRIBUTES.items()},
    "-o sync, mkdir": ("sync", NAMES["mkdir"]),
    "O_SYNC, fallocate": (None, lambda computer: punch(computer, os.O_SYNC)),
}


@pytest.mark.parametrize("way", CHANGES)
def test_a_change_survives(boot, way):
    options, change = CHANGES[way]
    computer = boot(f"noatime,{options or ''}")
    before = state(computer.path)
    change(computer)
    after = state(computer.path)
    assert state(computer.cut_power()) == after != before


def test_a_change_that_cannot_be_committed_fails(boot):
    computer = boot("dirsync")
    assert not (computer.path / "new").exists()
    for server in computer.servers:
        server.kill()
    with fails_with(errno.EIO):
        os.mkdir(computer.path / "new")
    listed = "new" in os.listdir(computer.path)
    wait_until(lambda: (computer.path / "new").exists() == listed, "the kernel agrees")


def hears_of_sync():
    require_root()
    require(os.access("/dev/loop-control", os.W_OK), "this needs loop devices")
    if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < (6, 18):
        pytest.skip("this kernel does not pass sync(2) on")


def end_by_signal(computer):
    computer.pool.daemon.terminate()
    assert computer.pool.daemon.wait(60) == 0


def end_after_lazy_unmount(computer):
    run("fusermount3", "-uz", computer.path)
    end_by_signal(computer)


def sync_everything(_):
    hears_of_sync()
    os.sync()


def run_helper(computer, *flags):
    run("umount.fuse.mendfs", computer.path, *flags, executable=MENDFS)
    assert not is_mounted(computer.path)


@pytest.mark.parametrize("way", [
    lambda computer: computer.pool.sync(), sync_everything, end_by_signal, end_after_lazy_unmount,
    lambda computer: run_helper(computer, "-l"),
], ids=["mendfs sync", "sync", "SIGTERM", "SIGTERM after a lazy unmount", "umount -l"])
def test_the_mapped_pages_of_a_living_process_survive(boot, way):
    computer = boot()
    with dirty_pages(computer.file, 32 * MIB) as contents:
        way(computer)
        assert (computer.cut_power() / "file").read_bytes() == contents


@pytest.mark.parametrize("way", [
    sync_everything, run_helper, lambda computer: mendfs("unmount", computer.path),
], ids=["sync", "umount", "mendfs unmount"])
def test_a_copy_survives(boot, way):
    computer = boot(None, "--filter=delay", "wdelay=20ms")
    computer.file.write_bytes(NEW)
    way(computer)
    assert (computer.cut_power() / "file").read_bytes() == NEW
