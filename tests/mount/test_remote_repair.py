"""Repairs that run on the hosts: what they send, and what happens when a host lets them down."""

import contextlib
import signal
import socket
import subprocess
import threading

import pytest
from relay import Relay
from rig import KIB, MENDFS, MIB, json_of, mendfs, require_program, wait_until, write_random

MBCR = "mbcr:n=6,k=3,d=4,t=2"
PARCEL_BYTES = 16 * KIB  # no call or answer is as long
long = pytest.mark.long


def accepts(path):
    with socket.socket(socket.AF_UNIX) as client:
        return client.connect_ex(str(path)) == 0


class Host:
    """Its peers reach it through `relay`, and the mounting host directly."""

    def __init__(self, rig, disks):
        self.images = [rig.image(64 * MIB) for _ in range(disks)]
        self.socket, self.log = rig.path("socket"), rig.path("log")
        self.relay = Relay(rig.path("relay"), self.socket)
        self.process = None

    def uris(self, through=None):
        path = through or self.socket
        return [f"nbd+unix:///{image.name}?socket={path}" for image in self.images]

    def start(self, peers):
        command = [MENDFS, "serve", "--socket", self.socket]
        command += [f"--peer=nbd+unix:///?socket={p.relay.path}" for p in peers if p is not self]
        self.launch(command + [f"{image.name}={image}" for image in self.images])

    def launch(self, command):
        self.stop()
        self.socket.unlink(missing_ok=True)
        with open(self.log, "ab") as log:
            self.process = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *map(str, command)], stdout=log, stderr=log)

    def wait(self):
        wait_until(lambda: accepts(self.socket) or self.process.poll() is not None, "it listens")
        assert self.process.poll() is None, self.log.read_text()

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait(60)
        self.process = None

    def close(self):
        self.stop()
        self.relay.close()


class Cluster:
    """A pool with a file in it, and spare hosts that replace those which are lost."""

    def __init__(self, rig, stack):
        self.rig, self.stack = rig, stack
        self.hosts, self.pool, self.contents = [], None, None

    def add(self, count, disks=1):
        require_program("nbdkit")
        added = [self.stack.enter_context(contextlib.closing(Host(self.rig, disks)))
                 for _ in range(count)]
        self.hosts += added
        return added

    def start(self):
        idle = [host for host in self.hosts if not host.process]
        for host in idle:
            host.start(self.hosts)
        for host in self.hosts:
            host.wait()

    def fill(self, nodes, code, size=6 * MIB, options=None):
        self.start()
        self.pool = self.rig.create(nodes, code).mount(options)
        self.contents = write_random(self.pool.path / "file", size, 1)
        self.pool.sync()
        return self.pool

    def lose(self, *ids):
        for number in ids:
            self.hosts[number].stop()
        wait_until(lambda: all(self.pool.node_states()[i] == "missing" for i in ids), "they leave")

    def troubles(self):
        """For each node that anything is held against, or whose host is: what that is."""
        found = {}
        for node in self.pool.status()["nodes"]:
            errors = [key for key in node if key.endswith("_errors") and node[key]]
            if node["state"] != "online" or node["fallback"] or errors:
                found[node["id"]] = " ".join([node["state"], node["fallback"], *errors])
        return found

    def check(self):
        """Every column is read from its disk, and compared with the others."""
        assert self.pool.status()["state"] == "healthy"
        scrub = self.pool.json("scrub")
        assert scrub["read_bytes"] > len(self.contents) and scrub["healed_blocks"] == 0
        assert (self.pool.remount().path / "file").read_bytes() == self.contents


@pytest.fixture
def cluster(rig):
    with contextlib.ExitStack() as stack:
        made = Cluster(rig, stack)
        yield made
        if made.pool and made.pool.daemon:
            made.pool.unmount()


def uris(hosts):
    return [uri for host in hosts for uri in host.uris()]


def sent_per_byte(report, key="wire_bytes"):
    """Without the catalog, whose copies go through the mounting host."""
    copied = report["copied_bytes"]
    return (report[key] - 2 * copied) / (report["rebuilt_bytes"] - copied)


def test_two_replacements_receive_only_what_they_store(cluster):
    old, new = cluster.add(6), cluster.add(2)
    pool = cluster.fill(uris(old), MBCR)
    assert "the hosts compute" in pool.created.stdout
    cluster.lose(0, 1)
    estimate = pool.json("repair", "--dry-run")
    report = pool.replace(dict(enumerate(uris(new))))
    assert report["methods"]["cooperative"] == report["stripes"] > 0

    # A part of the catalog that has lost two copies is read only once, so it costs under twice.
    between_hosts = report["wire_bytes"] - report["wire_bytes_here"]
    columns = report["rebuilt_bytes"] - report["copied_bytes"]
    assert between_hosts == pytest.approx(columns, rel=0.02)
    assert sent_per_byte(report, "wire_bytes_here") < 0.02
    assert estimate["wire_bytes"] == pytest.approx(between_hosts, rel=0.02)
    assert cluster.troubles() == {}
    cluster.check()


@long
@pytest.mark.parametrize("code, lost", [
    ("rs:4+2", 2), ("clay:6+3", 2), ("less:4+2", 1), ("evenodd:5+2", 1), ("star:4+3", 3),
    ("xcode:3+2", 1), ("hadamard:3+3", 2), ("miser:4+4", 3), ("twin:k=3,n0=4,n1=5", 2),
    ("mbcr:n=7,k=3,d=4,t=3", 3), ("rack:n=8,k=4,racks=4,d=2,f=2,e=2", 2),
])
def test_hosts_send_what_the_plans_say(cluster, code, lost):
    columns = json_of(mendfs("explain", code, "--lost", 0, "--json"))["columns"]
    old, new = cluster.add(columns), cluster.add(lost)
    pool = cluster.fill(uris(old), code, 12 * MIB)
    cluster.lose(*range(lost))
    report = pool.replace(dict(enumerate(uris(new))))
    assert report["wire_bytes"] == pytest.approx(report["link_bytes"], rel=0.05)
    assert report["wire_bytes_here"] < 0.02 * report["wire_bytes"] + 2 * report["copied_bytes"]
    assert cluster.troubles() == {}
    cluster.check()


def test_the_disks_of_one_host_send_one_sum(cluster):
    hosts = cluster.add(3, disks=3)
    nodes = [f"{uri}@host{i}" for i, host in enumerate(hosts) for uri in host.uris()[:2]]
    pool = cluster.fill(nodes, "rs:4+2")
    pool.unmount()
    pool.nodes = [node.split("@")[0] for node in nodes]
    pool.nodes[0] = hosts[0].uris()[2]
    hosts[0].images[0].write_bytes(bytes(64 * MIB))
    report = pool.mount(nodes=pool.nodes[1:]).replace({0: pool.nodes[0]})
    assert sent_per_byte(report) == pytest.approx(2, rel=0.05)
    cluster.check()


def test_a_leaving_node_is_copied_from_host_to_host(cluster):
    old, new = cluster.add(3), cluster.add(1)
    report = cluster.fill(uris(old), "rs:2+1").replace({0: uris(new)[0]})
    assert report["copied_bytes"] == report["rebuilt_bytes"] > 3 * MIB
    assert report["wire_bytes"] == pytest.approx(report["rebuilt_bytes"], rel=0.05)
    assert report["wire_bytes_here"] < 0.05 * report["wire_bytes"]
    cluster.check()


def once_a_parcel_passes(host, act):
    """Returns an event that is set once `act` has been called, with the parcel on its way."""
    done = threading.Event()

    def meddle(piece):
        if len(piece) >= PARCEL_BYTES and not done.is_set():
            done.set()
            act()
        return piece

    host.relay.meddle = meddle
    return done


# What a helper sends is the download, and what a replacement sends the exchange.
HELPER, REPLACEMENT = 2, 6


@pytest.mark.parametrize("victim, sender, how", [
    (HELPER, HELPER, signal.SIGKILL),
    pytest.param(REPLACEMENT, REPLACEMENT, signal.SIGKILL, marks=long),
    pytest.param(REPLACEMENT, HELPER, signal.SIGKILL, marks=long),
    pytest.param(HELPER, REPLACEMENT, signal.SIGKILL, marks=long),
    pytest.param(HELPER, HELPER, signal.SIGSTOP, marks=long),
    pytest.param(REPLACEMENT, REPLACEMENT, signal.SIGSTOP, marks=long),
    pytest.param(REPLACEMENT, HELPER, signal.SIGSTOP, marks=long),
    pytest.param(HELPER, REPLACEMENT, signal.SIGSTOP, marks=long),
])
def test_only_the_host_that_dies_or_hangs_is_blamed(cluster, victim, sender, how):
    old, new = cluster.add(6), cluster.add(2)
    pool = cluster.fill(uris(old), MBCR, options="deadline=4s")
    cluster.lose(0, 1)
    process = cluster.hosts[victim].process
    struck = once_a_parcel_passes(cluster.hosts[sender], lambda: process.send_signal(how))
    pairs = [w for i, uri in enumerate(uris(new)) for w in ("--node", i, "--with", uri)]
    pool.command("replace", *pairs, "--wait", status=None)
    pool.nodes[:2] = uris(new)
    assert struck.is_set()
    blamed = victim % len(old)
    wait_until(lambda: pool.node_states()[blamed] in ("missing", "failed"), "it is out")
    wait_until(lambda: pool.status()["tolerates"] == 2, "the rest is rebuilt without it")
    assert list(cluster.troubles()) == [blamed]

    cluster.hosts[victim].start(cluster.hosts)
    pool.await_state("healthy")
    cluster.check()


@pytest.mark.parametrize("liar", [HELPER, pytest.param(REPLACEMENT, marks=long)])
def test_a_host_that_sends_wrong_bytes_is_found_and_worked_around(cluster, liar):
    def flip(piece):
        wrong = bytearray(piece)
        for at in range(5000, len(wrong), 20 * KIB):
            wrong[at] ^= 1
        return wrong

    old, new = cluster.add(6), cluster.add(2)
    relay = cluster.hosts[liar].relay
    relay.only = b".jobs-"
    nodes = [host.uris(relay.path if host.relay is relay else None)[0] for host in old + new]
    pool = cluster.fill(nodes[:6], MBCR)
    cluster.lose(0, 1)
    relay.meddle = flip
    assert pool.replace(dict(enumerate(nodes[6:])))["failed_stripes"] == 0
    relay.meddle = None
    troubles = cluster.troubles()
    assert list(troubles) == [liar % len(old)] and set(pool.node_states()) == {"online"}
    assert not any(trouble.endswith("_errors") for trouble in troubles.values())
    cluster.check()


@long
def test_a_cut_between_two_hosts_fails_no_node(cluster):
    old, new = cluster.add(6), cluster.add(2)
    pool = cluster.fill(uris(old), MBCR, options="deadline=4s")
    cluster.lose(0, 1)
    mended = threading.Event()
    struck = once_a_parcel_passes(cluster.hosts[HELPER], mended.wait)
    assert pool.replace(dict(enumerate(uris(new))))["failed_stripes"] == 0
    mended.set()
    assert struck.is_set() and set(pool.node_states()) == {"online"}
    assert len(cluster.troubles()) == 1
    cluster.check()


@long
def test_a_helper_with_a_bad_block_is_left_out_and_healed(cluster):
    old, new = cluster.add(4), cluster.add(1)
    pool = cluster.fill(uris(old), "rs:2+2")
    with open(old[1].images[0], "r+b") as image:
        stored = image.read(16 * MIB)
        places = [stored.find(cluster.contents[at:at + 64]) for at in range(0, 6 * MIB, 128 * KIB)]
        for place in (p for p in places if p > 0):
            image.seek(place)
            image.write(b"rot")
    cluster.lose(0)
    report = pool.replace({0: uris(new)[0]})
    assert report["failed_stripes"] == 0 and sent_per_byte(report, "wire_bytes_here") < 0.05
    assert cluster.troubles() == {1: "online  checksum_errors"}
    pool.json("scrub", status=None)
    cluster.check()


def serve_with_nbdkit(host):
    host.launch(["nbdkit", "--foreground", "--unix", host.socket, "file", host.images[0]])


def serve_with_qemu(host):
    require_program("qemu-nbd")
    host.launch(["qemu-nbd", "--persistent", "--shared=0", "--format=raw", "--socket", host.socket,
                 "--export-name", host.images[0].name, host.images[0]])


@pytest.mark.parametrize("stock, local, sent, here", [
    ([1, 2], [], 3.5, 2),  # their halves go to the mounting host, and on from there
    pytest.param([6], [], 3.5, 3.5, marks=long),
    pytest.param([], [1, 2], 2.5, 1, marks=long),
])
def test_the_mounting_host_works_for_nodes_that_cannot_compute(cluster, stock, local, sent, here):
    hosts = cluster.add(7)
    for number, serve in zip(stock, (serve_with_nbdkit, serve_with_qemu)):
        serve(hosts[number])
    nodes = [h.images[0] if i in local else h.uris()[0] for i, h in enumerate(hosts)]
    for number in local:
        cluster.hosts.remove(hosts[number])
    pool = cluster.fill(nodes[:6], "clay:4+2")
    cluster.lose(0)
    report = pool.replace({0: nodes[6]})
    columns, catalog = report["rebuilt_bytes"] - report["copied_bytes"], report["copied_bytes"]
    for key, expected in ("wire_bytes", sent), ("wire_bytes_here", here):
        assert 0.97 * expected * columns < report[key] < 1.03 * expected * columns + 2 * catalog
    assert cluster.troubles() == {i % 6: "online it is not served by `mendfs serve`" for i in stock}
    cluster.check()


def test_a_dry_run_counts_what_would_go_through_the_mounting_host(cluster):
    hosts = cluster.add(3)
    for host in hosts:
        serve_with_nbdkit(host)
    pool = cluster.fill(uris(hosts), "rs:2+1", 2 * MIB)
    cluster.lose(0)
    report = pool.json("repair", "--dry-run")
    assert report["wire_bytes_here"] == report["wire_bytes"]
    assert sent_per_byte(report) == pytest.approx(3, rel=0.05)


def test_a_host_of_another_version_only_serves_its_disks(rig, cluster):
    old, new = cluster.add(3), cluster.add(1)
    front = cluster.stack.enter_context(contextlib.closing(Relay(rig.path("front"), new[0].socket)))
    front.meddle = lambda piece: piece.replace(b"mendfs serve 1 ", b"mendfs serve 9 ")
    pool = cluster.fill(uris(old), "rs:2+1")
    cluster.lose(0)
    report = pool.replace({0: new[0].uris(front.path)[0]})
    assert report["wire_bytes_here"] == report["wire_bytes"] > 2.9 * report["rebuilt_bytes"]
    assert list(cluster.troubles()) == [0]
    assert "speaks protocol 9" in pool.command("status").stdout
    cluster.check()


def test_a_replacement_without_peers_is_written_by_the_mounting_host(cluster):
    old, new = cluster.add(3), cluster.add(1)
    new[0].start(peers=[])
    pool = cluster.fill(uris(old), "rs:2+1")
    cluster.lose(0)
    report = pool.replace({0: uris(new)[0]})
    assert sent_per_byte(report, "wire_bytes_here") == pytest.approx(3, rel=0.05)
    assert list(cluster.troubles()) == [0]
    cluster.check()
    assert "cannot reach its peer, the host of node" in pool.command("status").stdout
