"""Status, metrics, events and progress, as people and their scripts see them."""

import os
import re
import shutil
import socket
import stat
import subprocess

import pytest
from layout import Slots, flip_bit
from load import await_health, await_node, await_rebuild
from metrics import parse_metrics, promtool
from rig import MENDFS, MIB, REPOSITORY, mendfs, require_root, run, wait_until, write_random
from terminal import Terminal
from users import MS_BIND, call, enter_private_mounts

MANUAL = REPOSITORY / "docs/monitoring.md"
ALERTS = REPOSITORY / "contrib/alerts.yml"


def ruin(pool):
    for node in pool.nodes:
        for column in Slots(node).columns():
            flip_bit(node / "mendfs.slots", column)


def observe(pool, state, *phrases):
    """All three forms agree. Returns the metrics."""
    status = 0 if state == "healthy" else 1
    pool.await_state(state)
    text = pool.command("status", status=status).stdout
    assert all(phrase in text for phrase in (f"state   {state}: ", *phrases)), text
    assert all(len(line) <= 80 for line in text.replace(str(pool.path.parent), "").splitlines())

    metrics = parse_metrics(pool.command("status", "--prometheus", status=status).stdout)
    assert [labels["state"] for labels, value in metrics["mendfs_state"] if value] == [state]
    return {name: [value for _, value in samples] for name, samples in metrics.items()}


def test_each_state_tells_the_risk_and_the_next_step(rig):
    pool = rig.create(code="clay:4+2").mount("repair_rate=64k")
    write_random(pool.path / "file", 16 * MIB, seed=1)
    pool.remount("repair_rate=64k")
    metrics = observe(pool, "healthy", "2 nodes may fail", "scrub   never")
    assert metrics["mendfs_tolerates_nodes"] == [2]
    assert metrics["mendfs_used_bytes"] == [16 * MIB]

    shutil.rmtree(pool.nodes[2])
    observe(pool, "degraded", "1 more node may fail", "Node 2 is out",
            f"mendfs replace --node 2 --with NEW {pool.path}")
    pool.command("replace", "--node", 2, "--with", pool.nodes[2])
    await_rebuild(pool)
    wait_until(lambda: " left" in pool.command("status", status=1).stdout, "it has an estimate")
    metrics = observe(pool, "repairing", "  2  rebuilding", "array (", "% less than decoding")
    assert metrics["mendfs_repair_backlog_bytes"][0] > 0
    assert metrics["mendfs_repair_saved_read_bytes_total"][0] > 0
    await_health(pool.remount())

    away = [node.rename(rig.path("away")) for node in pool.nodes[:3]]
    observe(pool, "suspended", "committed data is kept", "-o ro,salvage")
    for old, node in zip(away, pool.nodes):
        old.rename(node)
    await_health(pool)

    ruin(pool)
    pool.command("scrub", status=1)
    metrics = observe(pool, "damaged", "Restore them from a backup", "  /file\n    bytes ")
    assert metrics["mendfs_damaged_files"] == [1]
    assert metrics["mendfs_last_scrub_timestamp_seconds"][0] > 0
    assert all(metrics["mendfs_node_checksum_errors_total"])
    assert all(metrics["mendfs_node_read_latency_seconds"])

    os.unlink(pool.path / "file")
    observe(pool, "healthy")
    observe(pool.remount("ro", pool.nodes[1:]), "degraded", "until the pool is mounted for writing")


def keys_of(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_of, value.values()))
    return set().union(*map(keys_of, value)) if isinstance(value, list) else set()


def test_the_manual_and_the_alerts_match_the_program(pool):
    described = set(re.findall(r"`([\w-]+)`", MANUAL.read_text()))
    metrics = set(parse_metrics(pool.command("status", "--prometheus").stdout))
    sources = "".join(file.read_text() for top in ("backend", "fs", "tools")
                      for file in (REPOSITORY / top).rglob("*.c"))
    events = set(re.findall(r'roster_announce\([^"]*"([a-z-]+)"', sources))

    assert len(events) > 10 and events - described == set()
    assert keys_of(pool.status()) - described == set()
    assert {name.removeprefix("mendfs_") for name in metrics} - described == set()
    assert set(re.findall(r"mendfs_\w+", ALERTS.read_text())) - metrics == set()
    promtool("check", "rules", ALERTS)


def program(rig, text):
    path = rig.root / "on event; $(not a shell)"
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def test_a_program_hears_of_each_event_and_change_of_state(rig):
    log = rig.path("heard")
    log.touch()
    hook = program(rig, f'echo "$1 $2 $3 node=$MENDFS_NODE $MENDFS_POOL $MENDFS_MESSAGE" >>{log}')
    pool = rig.create().mount(f"on_event={hook}")
    write_random(pool.path / "file", 4 * MIB, seed=1)
    uuid = pool.remount(f"on_event={hook}").status()["uuid"]

    def hear(*patterns):
        for pattern in patterns:
            wait_until(lambda: re.search(f"(?m)^{pattern}", log.read_text()), f"{pattern} is heard")
        log.write_text("")

    away = pool.nodes[1].rename(rig.path("away"))
    hear(f"node-missing (degraded|repairing) {pool.path} node=1 {uuid} node 1 .* disappeared",
         "state degraded")
    away.rename(pool.nodes[1])
    hear("node-returned .* node=1", "state healthy")

    away = [node.rename(rig.path("away")) for node in pool.nodes[:3]]
    hear("suspended suspended", "state suspended")
    for old, node in zip(away, pool.nodes):
        old.rename(node)
    hear("resumed", "state healthy")

    pool.replace({0: rig.directory()})
    hear("repaired", "node-removed")
    ruin(pool)
    pool.command("scrub", status=1)
    hear("scrubbed damaged .* damaged files: 1", "state damaged")


def test_a_program_that_hangs_holds_nothing_up(rig):
    started = rig.path("started")
    pool = rig.create().mount(f"on_event={program(rig, f'touch {started}; exec sleep 600')}")
    shutil.rmtree(pool.nodes[0])
    wait_until(started.exists, "the program runs")
    pool.replace({0: pool.nodes[0]})
    pool.unmount()


def test_events_go_to_syslog_as_plain_lines(rig):
    require_root()
    nodes = [rig.directory("line\nbreak\x1b[2J"), *rig.nodes(2)]
    pool, devices = rig.create(nodes), rig.directory("dev")
    nodes[0].rename(rig.path("away"))

    def with_own_dev():
        enter_private_mounts(rig.root)
        call("mount", b"tmpfs", bytes(devices), b"tmpfs", 0, None)
        for name in "fuse", "null":
            os.mknod(devices / name, stat.S_IFCHR | 0o666, os.stat(f"/dev/{name}").st_rdev)
        (devices / "log").symlink_to(rig.root / "log")
        call("mount", bytes(devices), b"/dev", None, MS_BIND, None)

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
        syslog.bind(str(rig.root / "log"))
        syslog.settimeout(60)
        daemon = subprocess.Popen([MENDFS, "mount", "-f", *nodes, pool.path],
                                  preexec_fn=with_own_dev, stderr=subprocess.DEVNULL)
        try:
            lines = [syslog.recv(4096).decode()]
            while "is degraded" not in lines[-1]:
                lines.append(syslog.recv(4096).decode())
        finally:
            daemon.terminate()
            daemon.wait(60)
    assert re.match(rf"<28>.* mendfs\[{daemon.pid}\]: {pool.path}: ", lines[0])
    assert r"line\x0abreak\x1b[2J" in lines[0]


@pytest.mark.parametrize("no_color", ["", "1"])
def test_watch_redraws_until_the_pool_is_unmounted(pool, no_color):
    with Terminal(MENDFS, "status", "--watch", pool.path,
                  TERM="xterm", NO_COLOR=no_color) as terminal:
        terminal.shows("healthy")
        shutil.rmtree(pool.nodes[0])
        terminal.shows(r"(?s)\x1b\[H.*\x1b\[H.*degraded")
        assert ("\x1b[32m" in terminal.text) == (not no_color)
        pool.unmount()
        assert terminal.process.wait(30) == 1


def test_watch_fits_many_nodes_with_long_paths_on_the_screen(rig):
    pool = rig.create([rig.directory("é" * 40) for _ in range(20)], "rs:18+2").mount()
    shutil.rmtree(pool.nodes[19])
    await_node(pool, 19, "missing")
    with Terminal(MENDFS, "status", "--watch", pool.path, NO_COLOR="1") as terminal:
        lines = terminal.shows(r"(?s)\x1b\[J(.*?)\x1b\[H")[1].splitlines()
    rows = [line for line in lines if re.match(r" +\d+  ", line)]
    assert sum(len(line) // 81 + 1 for line in lines) < 24
    assert max(map(len, rows)) <= 80
    assert "missing" in rows[-1] and rows[-1].endswith(pool.nodes[19].name[-8:])
    assert f"     and {20 - len(rows)} more, online and without errors" in lines

    # Only the live view leaves anything out.
    plain = pool.command("status", status=1).stdout
    assert all(f"  {node}\n" in plain for node in pool.nodes)


def test_progress_shows_on_a_terminal_and_not_in_a_pipe(rig):
    pool = rig.create().mount("repair_rate=2m")
    write_random(pool.path / "file", 24 * MIB, seed=1)
    pool.sync()
    shutil.rmtree(pool.nodes[0])
    await_node(pool, 0, "missing")
    with Terminal(MENDFS, "replace", "--node", 0, "--with", pool.nodes[0], "--wait",
                  pool.path) as terminal:
        assert len(terminal.shows(r"rebuilding \[#+\.+\] +\d+%  .*? left")[0]) < 80

    # Leaving the command does not stop the rebuild.
    done = pool.command("repair")
    assert "\r" not in done.stdout + done.stderr and "\x1b" not in done.stdout + done.stderr
    mendfs("status", pool.path)


def test_the_metrics_job_of_the_manual_also_reports_a_degraded_pool(rig, pool):
    [script] = re.findall(r"```sh\n(#!/bin/sh.*?)```", MANUAL.read_text(), re.DOTALL)
    script = script.replace("/mnt", str(pool.path)).replace("mendfs status", f"{MENDFS} status")
    shutil.rmtree(pool.nodes[0])
    pool.await_state("degraded")
    run("sh", "-c", script.replace("/var/lib/prometheus/node-exporter", str(rig.root)))
    metrics = parse_metrics((rig.root / "mendfs.prom").read_text())
    assert [value for _, value in metrics["mendfs_tolerates_nodes"]] == [1]
