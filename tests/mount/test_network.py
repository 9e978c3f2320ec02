"""Nodes that are NBD exports."""

import json
import os
import signal
import subprocess

import pytest
from load import await_more, writing
from rig import (
    KIB, MENDFS, MIB, fill, is_mounted, mendfs, require_root, run, snapshot, wait_until,
    write_random,
)
from servers import on_host, write_key

QUICK = "deadline=4s"  # for a lease of one second


def test_three_hosts_survive_the_loss_of_one(rig, serve):
    hosts = [f"127.0.0.{i}" for i in (1, 1, 2, 2, 3, 3)]
    pool = rig.create([serve(host=host) for host in hosts]).mount()
    assert "Domains: 3" in pool.created.stdout
    assert [node["domain"] for node in pool.status()["nodes"]] == hosts
    fill(pool.path, 1, large=2 * MIB)
    pool.sync()

    for server in pool.nodes[2:4]:
        server.close()
    fill(pool.path, 2, large=2 * MIB)
    expected = snapshot(pool.path)
    pool.remount()
    assert snapshot(pool.path) == expected
    assert pool.node_states() == ["online"] * 2 + ["missing"] * 2 + ["online"] * 2


def test_servers_killed_under_load_come_back_and_catch_up(rig, serve):
    servers = [serve("--filter=delay", "wdelay=2ms") for _ in range(4)]
    pool = rig.create(servers, "rs:2+2").mount()
    with writing(pool.path) as written:
        for server, how in zip(servers, (signal.SIGKILL, signal.SIGTERM)):
            await_more(written)
            server.stop(how)
        await_more(written)
        assert pool.node_states() == ["missing", "missing", "online", "online"]
        for server in servers[:2]:
            server.start()
        wait_until(lambda: "missing" not in pool.node_states(), "both are back")
        await_more(written)
    pool.await_state("healthy")
    pool.unmount()
    pool.fsck("--data")

    pool.mount("ro", servers[:2])
    assert all(path.read_bytes() == contents for path, contents in written.items())


def test_a_returning_server_is_sent_only_what_it_missed(rig, serve):
    pool = rig.create([serve() for _ in range(3)], "rs:2+1").mount()
    write_random(pool.path / "before", 16 * MIB, 1)
    pool.remount(QUICK)
    pool.nodes[0].kill()
    write_random(pool.path / "meanwhile", 4 * MIB, 2)
    pool.remount()
    pool.nodes[0].start()
    pool.await_state("healthy")
    pool.unmount()
    assert 2 * MIB <= pool.nodes[0].counts("write")[1] < 4 * MIB


def test_a_clay_rebuild_moves_little_by_the_servers_counts(rig, serve):
    servers = [serve(size=128 * MIB) for _ in range(6)]
    pool = rig.create(servers, "clay:4+2").mount()
    contents = write_random(pool.path / "file", 64 * MIB, 1)
    pool.unmount()
    for server in servers:
        server.stop()
    for server in servers[1:]:
        server.start()

    new = serve(size=128 * MIB)
    report = pool.replace({0: new})
    read = sum(server.counts("read")[1] for server in servers[1:])
    print(f"the servers read {read / report['rebuilt_bytes']:.3f} bytes for each byte rebuilt")
    assert 16 * MIB <= report["rebuilt_bytes"] <= new.counts("write")[1]
    assert report["disk_read_bytes"] * 0.99 <= read <= 2.6 * report["rebuilt_bytes"]

    pool.mount("ro", [server.start() for server in (new, *servers[3:])])
    assert (pool.path / "file").read_bytes() == contents


def test_fsync_waits_for_the_servers_to_flush(rig, serve):
    logs = [rig.path("log") for _ in range(3)]
    pool = rig.create([serve("--filter=log", f"logfile={log}") for log in logs], "rs:1+2").mount()
    with open(pool.path / "file", "wb", buffering=0) as file:
        file.write(b"x" * 5000)
        before = [log.stat().st_size for log in logs]
        os.fsync(file.fileno())
        tails = [log.read_text()[start:].splitlines() for log, start in zip(logs, before)]
    for lines in tails:
        lines = [line for line in lines if "offset=0x1000 " not in line]  # the heartbeat
        writes = [i for i, line in enumerate(lines) if " Write " in line]
        assert writes and any("...Flush" in line for line in lines[writes[-1]:])


def test_read_errors_are_hidden_and_write_errors_fail_the_node(rig, serve):
    reads, writes = rig.path("fail-reads"), rig.path("fail-writes")
    bad_reader = serve("--filter=error", "error-pread-rate=100%", f"error-pread-file={reads}")
    bad_writer = serve("--filter=error", "error-pwrite-rate=100%", f"error-pwrite-file={writes}")
    pool = rig.create([bad_reader, bad_writer, serve(), serve()], "rs:2+2").mount()
    contents = write_random(pool.path / "file", 4 * MIB, 1)
    pool.remount()

    writes.touch()
    write_random(pool.path / "other", 2 * MIB, 2)
    pool.sync()
    assert pool.node_states()[1] == "failed"
    reads.touch()
    assert (pool.path / "file").read_bytes() == contents
    assert pool.status()["nodes"][0]["read_errors"] > 0

    reads.unlink()
    writes.unlink()
    wait_until(lambda: not {"failed", "missing"} & set(pool.node_states()), "both are back")
    pool.command("scrub")
    pool.await_state("healthy")


def test_a_throttled_server_stays_in_and_a_hung_one_is_left_behind(rig, serve):
    slow, hung = serve("--filter=rate", "rate=24M"), serve()
    pool = rig.create([slow, hung, serve()], "rs:2+1").mount(QUICK)
    hung.process.send_signal(signal.SIGSTOP)
    contents = write_random(pool.path / "file", 12 * MIB, 1)
    pool.sync()
    assert pool.node_states()[1] == "failed" and "node 0" not in pool.log.read_text()

    hung.process.send_signal(signal.SIGCONT)
    pool.await_state("healthy")
    pool.remount("ro", pool.nodes[1:])
    assert (pool.path / "file").read_bytes() == contents


def test_unmount_waits_for_its_own_daemon_when_the_device_number_is_reused(rig, serve):
    pool, other = rig.create([serve(), serve(), serve()]).mount("deadline=4s"), rig.create(3)
    write_random(pool.path / "file", MIB, 1)
    pool.nodes[0].process.send_signal(signal.SIGSTOP)
    with subprocess.Popen([MENDFS, "unmount", pool.path], stderr=subprocess.PIPE) as unmount:
        wait_until(lambda: not is_mounted(pool.path), "the mount is gone")
        other.mount()
        assert unmount.communicate()[1] == b"" and unmount.returncode == 0
    assert "node 0" in pool.log.read_text()


def test_tls_needs_the_right_key(rig, serve):
    key, wrong = (write_key(rig.path("key"), "nas", digit) for digit in "12")
    servers = [serve("--tls=require", f"--tls-psk={key}", host="127.0.0.1") for _ in range(3)]

    def uris(file):
        return [f"nbds://nas@127.0.0.1:{server.port}?tls-psk-file={file}" for server in servers]

    for refused in (uris(wrong), servers):
        assert "no NBD connection" in mendfs("create", *refused, status=1).stderr
    mendfs("create", *uris(key.name), cwd=key.parent)
    pool = rig.adopt(uris(key)).mount()
    contents = write_random(pool.path / "file", 3 * MIB, 1)
    pool.remount("ro")
    assert (pool.path / "file").read_bytes() == contents


def test_a_relative_socket_is_remembered_by_its_full_path(rig, serve):
    servers, here = [serve(), serve()], rig.directory("two words")
    mendfs("create", *(f"nbd+unix:///?socket=../{s.socket.name}@shelf" for s in servers), cwd=here)
    status = json.loads(mendfs("status", "--json", servers[0], status=1).stdout)
    assert status["nodes"][1]["domain"] == "shelf"
    mendfs("fsck", servers[0], status["nodes"][1]["path"])


def test_requests_are_cut_to_the_size_that_the_server_takes(rig, serve):
    limit = "--filter=blocksize-policy", "blocksize-maximum=64K", "blocksize-error-policy=error"
    pool = rig.create([serve(*limit), serve(*limit), rig.image(64 * MIB)], "rs:2+1").mount()
    write_random(pool.path / "file", 3 * MIB, 1)
    pool.unmount()
    pool.fsck("--data")


def test_a_server_that_cannot_flush_is_refused(rig, serve):
    address, ready, good = rig.path("socket"), rig.path("pid"), serve()
    command = ["nbdkit", "--foreground", "--exit-with-parent", "-U", address, "-P", ready, "eval"]
    command += ["get_size=echo 64M", "pread=head -c $3 /dev/zero", "pwrite=cat >/dev/null"]
    with subprocess.Popen(command) as server:
        try:
            wait_until(ready.exists, "nbdkit starts")
            refusal = mendfs("create", good, f"nbd+unix:///?socket={address}", status=1)
        finally:
            server.terminate()
    assert "cannot flush" in refusal.stderr
    assert good.counts("write") == (0, 0)


def test_unfit_exports_are_refused_before_anything_is_written(rig, serve):
    good, used = serve(), serve()
    run("mkfs.ext4", "-q", used.image)
    for other, cause in [
        (serve("--readonly"), "read-only"),
        (used, "already holds data"),
        (serve(size=64 * KIB), "needs at least"),
        (f"nbd+unix://?socket={good.socket}", "listed twice"),
        (f"nbd+unix:///?socket={rig.path('absent')}", "no NBD connection"),
        ("nbd+unix:///", "no NBD connection"),
    ]:
        assert cause in mendfs("create", good, other, status=1).stderr
    assert good.counts("write") == (0, 0)


def test_a_second_name_for_an_export_is_found_by_its_label(rig, serve):
    first, second = serve(), serve()
    alias = serve(image=first.image)
    assert "listed twice" in mendfs("create", first, second, alias, status=1).stderr
    mendfs("create", "--force", first, second)
    pool = rig.adopt([first, second]).mount()
    refusal = pool.command("replace", "--force", "--node", 1, "--with", alias, status=1)
    assert "it is node 0" in refusal.stderr
    assert pool.status()["state"] == "healthy"


def test_a_second_host_is_refused_while_the_first_has_the_pool(rig, serve):
    require_root()
    pool = rig.create([serve(), serve(), serve()]).mount(QUICK)
    images = [server.image for server in pool.nodes]
    for command, status in [
        (["mount", *pool.nodes, rig.adopt([]).path], 1),
        (["mount", *images, rig.adopt([]).path], 1),
        (["create", "--force", *pool.nodes], 1),
        (["fsck", "-y", *pool.nodes], 8),
    ]:
        refusal = run(*on_host("second"), MENDFS, *command, status=status).stderr
        assert f"in use by process {pool.daemon.pid} on the host {os.uname().nodename}" in refusal
    assert "already mounted at" in mendfs("repair", *pool.nodes, status=1).stderr
    assert pool.status()["state"] == "healthy"

    pool.unmount()
    assert run(*on_host("second"), MENDFS, "repair", *pool.nodes).stderr == ""


@pytest.mark.parametrize("still_mounted", [True, False])
def test_a_host_that_stalls_and_loses_the_pool_writes_no_more(rig, serve, still_mounted):
    first = rig.create([serve(), serve(), serve()]).mount(QUICK)
    kept = write_random(first.path / "kept", MIB, 1)
    first.sync()
    write_random(first.path / "uncommitted", 100 * KIB, 2)
    first.daemon.send_signal(signal.SIGSTOP)

    try:
        second = rig.adopt(first.nodes).mount()
        new = write_random(second.path / "new", 2 * MIB, 3)
        second.sync() if still_mounted else second.unmount()
    finally:
        first.daemon.send_signal(signal.SIGCONT)
    wait_until(lambda: "taken the pool over" in first.log.read_text(), "the first host notices")
    first.await_state("suspended")
    with pytest.raises(OSError):
        (first.path / "late").write_bytes(b"late")
    mendfs("unmount", first.path, status=None)

    if still_mounted:
        assert second.status()["state"] == "healthy"
        second.unmount()
    second.fsck("--data")
    second.mount("ro")
    assert [(second.path / name).read_bytes() for name in ("kept", "new")] == [kept, new]


def test_a_host_that_was_cut_off_does_not_take_its_nodes_back(rig, serve):
    near = [serve(), serve(), serve()]
    first = rig.create(near).mount(QUICK)
    for server in near:
        server.kill()
    first.await_state("suspended")
    second = rig.adopt([serve(image=server.image) for server in near]).mount(QUICK)
    contents = write_random(second.path / "file", MIB, 1)
    second.unmount()

    for server in near:
        server.start()
    wait_until(lambda: first.log.read_text().count("mounted apart") >= 3, "all are turned away")
    mendfs("unmount", first.path, status=None)
    second.fsck("--data")
    assert (second.mount("ro").path / "file").read_bytes() == contents


@pytest.mark.long
def test_a_node_whose_reads_take_600_ms_keeps_its_lease(rig, serve):
    servers = [serve() for _ in range(3)]
    pool = rig.create(servers, "rs:2+1")
    servers[0].stop()
    servers[0].arguments = "--filter=delay", "rdelay=600ms", "wdelay=600ms"
    servers[0].start()
    write_random(pool.mount().path / "file", MIB, 1)
    pool.sync()
    assert pool.status()["state"] == "healthy"
    assert pool.node_states()[0] in ("online", "slow")


def test_of_two_mounts_at_once_at_most_one_succeeds(rig, serve):
    require_root()
    servers = [serve("--filter=delay", "rdelay=5ms") for _ in range(3)]
    rig.create(servers)
    pools = [rig.adopt(servers) for _ in range(2)]
    mounts = [
        subprocess.Popen([*on_host(host), MENDFS, "mount", *map(str, servers), pool.path])
        for host, pool in zip(("first", "second"), pools)
    ]
    mounted = [pool for pool, mount in zip(pools, mounts) if mount.wait(90) == 0]
    for pool in mounted:
        mendfs("unmount", pool.path)
    assert len(mounted) <= 1


def test_disks_that_their_own_host_has_mounted_are_refused(rig, serve):
    pool = rig.create(3, kind="image", size=64 * MIB).mount()
    servers = [serve(image=image) for image in pool.nodes]
    assert "may be in use on the host" in mendfs("repair", *servers, status=1).stderr
    pool.remount("heartbeat")
    assert "already mounted at" in mendfs("repair", *servers, status=1).stderr
    pool.unmount()
    mendfs("repair", *servers)
