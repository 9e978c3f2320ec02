"""A node is blamed only for its own fault: not for the daemon's pause, nor for a shared stall."""

import contextlib
import errno
import os
import subprocess
import time

import pytest
from load import await_more, writing
from rig import MENDFS, MIB, is_mounted, mendfs, run, stopped, wait_until, write_random

DEADLINE = 1.5
QUICK = "deadline=1500ms"


def hung(servers):
    return stopped(*(server.process for server in servers))


def expect_no_blame(pool, written):
    assert "out of the pool" not in pool.log.read_text()
    pool.remount("ro")
    assert all(path.read_bytes() == contents for path, contents in written.items())


@pytest.mark.parametrize("way", ["io_uring", "threads", "nbd"])
def test_a_pause_of_the_daemon_fails_no_node(rig, serve, way):
    nodes = [serve("--filter=delay", "wdelay=5ms") for _ in range(3)] if way == "nbd" else 3
    pool = rig.create(nodes, "rs:2+1").mount(QUICK, env=os.environ | {"MENDFS_IO": way})
    with writing(pool.path) as written, subprocess.Popen(
        ["dd", "if=/dev/zero", f"of={pool.path}/busy", "bs=4k", "oflag=sync", "status=none"]
    ) as synchronous:
        try:
            for _ in range(2):
                await_more(written, 2)
                with stopped(pool.daemon):
                    time.sleep(DEADLINE + 0.2)
            await_more(written, 2)
            assert synchronous.poll() is None
        finally:
            synchronous.terminate()
    expect_no_blame(pool, written)


def test_a_pause_while_the_nodes_are_probed_leaves_none_out(rig, serve):
    log = rig.path("log")
    slow = "--filter=delay", "rdelay=20ms"
    servers = [serve(*slow, "--filter=log", f"logfile={log}"), serve(*slow), serve(*slow)]
    rig.create(servers)
    before = log.stat().st_size
    pool = rig.adopt(servers)
    pool.daemon = subprocess.Popen(
        list(map(str, [MENDFS, "mount", "-f", "-o", f"ro,{QUICK}", *servers, pool.path]))
    )
    wait_until(lambda: log.stat().st_size > before, "it connects")
    with stopped(pool.daemon):
        time.sleep(DEADLINE + 0.2)
    wait_until(lambda: is_mounted(pool.path) or pool.daemon.poll() is not None, "it mounts")
    assert pool.node_states() == ["online"] * 3


@pytest.mark.parametrize("count", [2, 3])
def test_programs_wait_while_more_servers_stall_than_the_pool_tolerates(rig, serve, count):
    pool = rig.create([serve(host="127.0.0.1") for _ in range(3)], "rs:2+1").mount(QUICK)
    with writing(pool.path) as written:
        await_more(written, 2)
        with hung(pool.nodes[:count]):
            time.sleep(DEADLINE + 0.5)
            wait_until(lambda: "programs wait" in pool.log.read_text(), "it is reported")
            status = pool.status()
            assert (status["state"], status["stalled"]) == ("suspended", True)
        await_more(written, 2)
    pool.await_state("healthy")
    expect_no_blame(pool, written)


@pytest.mark.parametrize("way", ["io_uring", "threads"])
def test_programs_wait_while_the_host_of_all_nodes_is_frozen(rig, way):
    host = rig.ext4(256 * MIB)
    pool = rig.create([host / name for name in "abc"], "rs:2+1", size=64 * MIB)
    pool.mount(QUICK, env=os.environ | {"MENDFS_IO": way})
    with writing(pool.path) as written:
        await_more(written, 2)
        run("fsfreeze", "--freeze", host)
        time.sleep(DEADLINE + 0.5)
        run("fsfreeze", "--unfreeze", host)
        await_more(written, 2)
    expect_no_blame(pool, written)


@pytest.mark.parametrize("way_out", ["unmount", "SIGTERM"])
def test_a_stall_that_never_ends_has_a_way_out(rig, serve, way_out):
    pool = rig.create([serve() for _ in range(3)], "rs:2+1").mount(QUICK)
    kept = write_random(pool.path / "kept", MIB, 1)
    pool.sync()
    command = ["dd", "if=/dev/zero", f"of={pool.path}/late", "count=1", "conv=fsync"]
    with hung(pool.nodes), subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as program:
        wait_until(lambda: "programs wait" in pool.log.read_text(), "the pool stalls")
        assert program.poll() is None
        if way_out == "SIGTERM":
            pool.daemon.terminate()
        else:
            assert "could not be committed" in mendfs("unmount", pool.path, status=1).stderr
        assert os.strerror(errno.EIO) in program.communicate(timeout=30)[1]
        assert pool.daemon.wait(30) == 1 and not is_mounted(pool.path)
        pool.daemon = None
    for server in pool.nodes:  # nbdkit may die of waking to find its client gone
        server.kill()
        server.start()
    assert (pool.mount("ro").path / "kept").read_bytes() == kept


def test_an_unmount_that_was_refused_leaves_the_pool_patient(rig, serve):
    pool = rig.create([serve() for _ in range(3)], "rs:2+1").mount(QUICK)
    with writing(pool.path) as written:
        with open(pool.path / "held", "wb"):
            assert "busy" in mendfs("unmount", pool.path, status=1).stderr
        with hung(pool.nodes):
            time.sleep(DEADLINE + 0.5)
        await_more(written, 2)
    expect_no_blame(pool, written)


def test_a_beat_that_was_read_before_a_pause_permits_no_write(rig, serve):
    logs = [rig.path("log") for _ in range(3)]
    near = [serve("--filter=log", f"logfile={log}") for log in logs]
    first = rig.create(near).mount("deadline=4s")
    with contextlib.ExitStack() as pause:
        with hung(near):
            time.sleep(0.4)  # until each node has been asked for its beat
            pause.enter_context(stopped(first.daemon))
        second = rig.adopt([serve(image=server.image) for server in near]).mount()
        writes = [log.read_text().count(" Write ") for log in logs]
    wait_until(lambda: "taken the pool over" in first.log.read_text(), "the first host notices")
    mendfs("unmount", first.path, status=None)
    assert [log.read_text().count(" Write ") for log in logs] == writes
    assert second.status()["state"] == "healthy"
