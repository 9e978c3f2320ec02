"""The daemon as a process: how it starts, and what it leaves behind."""

import contextlib
import errno
import fcntl
import mmap
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from dirty import dirty_pages
from machine import Machine
from rig import (MENDFS, MIB, is_mounted, mendfs, opened, require_program, require_root, run,
                 wait_until)
from test_durability import hears_of_sync
from users import become_fuse_user

CAP_SYS_RESOURCE = 24
PF_MEMALLOC_NOIO = 0x80000


def children(pid):
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def stat_of(pid):
    """The fields from the state on."""
    return Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()


def has_ended(pid):
    try:
        return stat_of(pid)[0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


@contextlib.contextmanager
def waiting_mount(rig, *command):
    """A mount that waits for a busy pool. Gives the pool, the command and the daemon's pid."""
    pool = rig.create(2, kind="image")
    with open(pool.nodes[0], "rb") as node:
        fcntl.flock(node, fcntl.LOCK_EX)
        words = map(str, [MENDFS, "mount", *command, *pool.nodes, pool.path])
        with subprocess.Popen(list(words), stderr=subprocess.PIPE, text=True,
                              start_new_session=True) as mounting:
            assert "waiting" in mounting.stderr.readline()
            yield pool, mounting, (children(mounting.pid) or [mounting.pid])[0], node


@pytest.mark.parametrize("flags, kill, number", [
    ([], os.killpg, signal.SIGINT), ([], os.kill, signal.SIGTERM), ([], os.kill, signal.SIGKILL),
    (["-f"], os.kill, signal.SIGINT),
], ids=["Ctrl-C", "SIGTERM", "SIGKILL", "in the foreground"])
def test_an_interrupted_mount_does_not_mount_later(rig, flags, kill, number):
    with waiting_mount(rig, *flags) as (pool, mounting, daemon, node):
        kill(mounting.pid, number)
        assert mounting.wait(15) != 0
        node.close()
        wait_until(lambda: has_ended(daemon) or is_mounted(pool.path), "the daemon decides")
        assert not is_mounted(pool.path)
        assert "nothing was mounted" in mounting.stderr.read()


def test_killing_mount_8_ends_its_helper(rig):
    pool = rig.create(2, kind="image")
    with contextlib.closing(Machine(rig)) as machine, open(pool.nodes[0], "rb") as node:
        fcntl.flock(node, fcntl.LOCK_EX)
        command = machine.command("mount", "-tmendfs", "{}:{}".format(*pool.nodes),
                                  machine.mountpoint)
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as mounting:
            assert "waiting" in mounting.stderr.readline()
            mounting.kill()
        node.close()
        wait_until(lambda: not machine.daemons() or machine.is_mounted(), "the daemon decides")
        assert not machine.is_mounted()


def test_the_daemon_stays_in_its_callers_group_until_it_has_mounted(rig):
    """An automounter holds up all other processes that touch the mount point."""
    with waiting_mount(rig) as (pool, mounting, daemon, node):
        group = os.getpgid(daemon)
        node.close()
        assert mounting.wait(60) == 0
        assert (group, os.getsid(daemon)) == (mounting.pid, daemon)
        mendfs("unmount", pool.path)


def test_the_daemon_asks_to_be_spared_when_memory_is_short(rig):
    require_program("strace")
    pool, trace = rig.create(2), rig.path("trace")
    command = ["strace", "-o", trace, "-e", "trace=prctl,openat", MENDFS, "mount", "-f"]
    with subprocess.Popen([*command, *pool.nodes, pool.path],
                          env=os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}) as tracer:
        try:
            wait_until(lambda: is_mounted(pool.path), "it mounts")
            [daemon] = children(tracer.pid)
            score = int(Path(f"/proc/{daemon}/oom_score_adj").read_text())
            flags = int(stat_of(daemon)[6])
            os.statvfs(pool.path)
        finally:
            mendfs("unmount", pool.path)
    assert "PR_SET_IO_FLUSHER, 1" in trace.read_text().replace("0x1", "1")
    assert "oom_score_adj" in trace.read_text()

    capabilities = Path("/proc/self/status").read_text().split("CapEff:")[1].split()[0]
    if int(capabilities, 16) >> CAP_SYS_RESOURCE & 1:
        assert score == (int(Path("/proc/self/oom_score_adj").read_text()) or -1000)
        assert flags & PF_MEMALLOC_NOIO


def hook_of(pool):
    """Returns a function that says whether the daemon's loop device is still attached."""
    numbers = []
    for info in Path(f"/proc/{pool.daemon.pid}/fdinfo").iterdir():
        with contextlib.suppress(FileNotFoundError):
            numbers += map(int, re.findall(r"fuse_connection:\s*(\d+)", info.read_text()))
    [minor] = [number & 0xfffff for number in numbers if number >> 20 == 7]
    device = Path(f"/sys/dev/block/7:{minor}")
    sequence = (device / "diskseq").read_text()
    assert "mendfs-sync" in (device / "loop/backing_file").read_text()
    return lambda: (device / "diskseq").read_text() == sequence


@pytest.mark.parametrize("end", ["unmount", "kill"])
def test_no_loop_device_is_left_behind(pool, end):
    hears_of_sync()
    is_attached = hook_of(pool)
    getattr(pool, end)()
    wait_until(lambda: not is_attached(), "the loop device is detached")


@contextlib.contextmanager
def sync_waiting_for(pool):
    hears_of_sync()
    pool.daemon.send_signal(signal.SIGSTOP)
    with subprocess.Popen(["sync"]) as syncing:
        try:
            where = Path(f"/proc/{syncing.pid}/wchan")
            wait_until(lambda: where.read_text() == "request_wait_answer", "sync waits", 100)
            yield syncing
        finally:
            if pool.daemon:
                pool.daemon.send_signal(signal.SIGCONT)


def test_sync_goes_on_when_the_daemon_is_killed(pool):
    with sync_waiting_for(pool) as syncing:
        pool.kill()
        assert syncing.wait(100) == 0


@pytest.mark.long  # it holds up every sync on the machine for half a minute
def test_sync_gives_up_on_a_stopped_daemon_and_reaches_it_again_later(rig):
    pool = rig.create(2).mount("deadline=1s")
    with sync_waiting_for(pool) as syncing:
        assert syncing.wait(100) == 0
    os.statvfs(pool.path)
    wait_until(lambda: any("mendfs-sync" in (task / "comm").read_text()
                           and "poll" in (task / "wchan").read_text()
                           for task in Path(f"/proc/{pool.daemon.pid}/task").iterdir()),
               "the daemon listens again")
    with dirty_pages(pool.path / "file", MIB) as contents:
        os.sync()
        pool.kill()
    assert (pool.mount().path / "file").read_bytes() == contents


def test_sync_does_not_wait_for_a_suspended_pool(rig):
    hears_of_sync()
    pool = rig.create(2, kind="loop").mount()
    for node in pool.nodes:
        node.unplug()
    with contextlib.suppress(OSError), opened(pool.path / "file") as file:
        os.fsync(file)
    pool.await_state("suspended")
    is_attached = hook_of(pool)
    run("sync")
    assert is_attached(), "the kernel had to cut the daemon off"


def test_pages_that_cannot_be_stored_are_reported(rig):
    pool = rig.create(2, size=16 * MIB).mount()
    with opened(pool.path / "file") as file:
        os.ftruncate(file, 32 * MIB)
        with mmap.mmap(file, 0) as mapped:
            with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
                (pool.path / "filler").write_bytes(os.urandom(32 * MIB))
            mapped[:MIB] = contents = os.urandom(MIB)
            assert "mapped pages" in pool.command("sync", status=1).stderr
            mapped[:MIB] = contents
            pool.daemon.terminate()
            assert pool.daemon.wait(60) == 1
        os.dup2(0, file)  # closing it for real would fail
    assert "mapped pages" in pool.log.read_text()


MAPPED_BY_A_USER = """
import os, subprocess, sys, time
from dirty import dirty_pages
os.mkdir("mnt")
subprocess.run("./mendfs create --size 128M a b".split(), check=True)
daemon = subprocess.Popen("./mendfs mount -f a b mnt".split())
while not os.path.ismount("mnt"):
    time.sleep(0.01)
with dirty_pages("mnt/file", 2**24):
    subprocess.run(["sh", "-ec", sys.argv[1], str(daemon.pid)], check=True)
    daemon.wait()
"""


@pytest.mark.parametrize(
    "ending", ["./mendfs sync mnt; kill -9 $0", "kill $0", "fusermount3 -uz mnt; kill $0"])
def test_an_ordinary_users_mapped_pages_are_collected_too(rig, ending):
    require_root()
    home, scratch, user = rig.directory("home"), rig.directory("scratch"), 65534
    shutil.copy(MENDFS, home / "mendfs")
    shutil.copy(Path(__file__).with_name("dirty.py"), home)
    os.chown(home, user, user)
    run(sys.executable, "-c", MAPPED_BY_A_USER, ending, cwd=home,
        preexec_fn=lambda: become_fuse_user(user, scratch))
    stored = (rig.adopt([home / "a", home / "b"]).mount("ro").path / "file").read_bytes()
    assert stored.count(b"m") == 2**24 // 8192
