"""umount(8), with the helper that makes it wait for the daemon."""

import contextlib
import os
import signal

import pytest
from machine import Machine
from rig import MENDFS, MIB, opened, run, write_random


@pytest.fixture
def machine(rig):
    """With a pool mounted, which holds `file`."""
    with contextlib.closing(Machine(rig)) as made:
        made.inside("/sbin/umount.fuse.mendfs").symlink_to(MENDFS)
        made.pool = rig.create(2)
        made.run("mount", "-tmendfs", "{}:{}".format(*made.pool.nodes), made.mountpoint)
        made.file = made.inside(made.mountpoint) / "file"
        made.contents = write_random(made.file, 8 * MIB, seed=1)
        [made.daemon] = made.daemons()
        yield made


def check_after_a_kill(machine):
    with contextlib.suppress(ProcessLookupError):
        if machine.daemon in machine.daemons():
            os.kill(machine.daemon, signal.SIGKILL)
    assert (machine.pool.mount("ro").path / "file").read_bytes() == machine.contents


@pytest.mark.parametrize("flags", [[], ["--no-canonicalize"], ["--lazy"], ["--force"], ["-nvr"]])
def test_umount_returns_after_the_last_commit(machine, flags):
    machine.run("umount", *flags, machine.mountpoint)
    check_after_a_kill(machine)


def test_a_busy_pool_stays_mounted_unless_the_unmount_is_lazy(machine):
    with opened(machine.file, os.O_RDONLY) as file:
        assert "busy" in machine.run("umount", machine.mountpoint, status=32).stderr
        machine.run("umount", "--read-only", machine.mountpoint)
        assert not os.access(machine.file, os.W_OK) and machine.is_mounted()
        assert machine.run("umount", "--lazy", machine.mountpoint).stderr == ""
        assert not machine.is_mounted() and os.read(file, 10) == machine.contents[:10]
        check_after_a_kill(machine)
        os.dup2(0, file)  # closing it for real would fail


def test_unmounting_a_bind_mount_commits_and_leaves_the_pool_mounted(rig, machine):
    machine.run("mount", "--bind", machine.mountpoint, other := rig.directory("bound"))
    assert machine.run("umount", other).stderr == ""
    assert machine.file.stat().st_size == len(machine.contents)
    check_after_a_kill(machine)


@pytest.mark.parametrize("number, flags", [(signal.SIGKILL, []), (signal.SIGSTOP, ["--lazy"])],
                         ids=["dead", "stopped"])
def test_a_silent_daemon_does_not_keep_the_mount(machine, number, flags):
    os.kill(machine.daemon, number)
    try:
        done = machine.run("umount", "--no-canonicalize", *flags, machine.mountpoint)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.kill(machine.daemon, signal.SIGCONT)
    assert "no daemon answers" in done.stderr and not machine.is_mounted()


def test_the_helper_enters_the_namespace_that_it_is_given(machine):
    namespace = f"/proc/{machine.holder.pid}/ns/mnt"
    run("umount.fuse.mendfs", machine.mountpoint, "-N", namespace, executable=MENDFS)
    assert not machine.is_mounted()
    check_after_a_kill(machine)
