"""What repairs send between hosts, by the kernel's interface counters. pytest's -rP shows them.

A replacement also sends about a MiB whatever the pool holds: labels, commits, and the catalog's
copies. The files are just large enough for that to vanish in the 5%.
"""

import functools
import random

import pytest
from lan import Lan
from reader import Reader
from rig import LONG, MIB, json_of, mendfs

long = functools.partial(pytest.param, marks=pytest.mark.long)

MBCR, TWIN = "mbcr:n=6,k=4,d=4,t=2", "twin:k=3,n0=4,n1=5"
RACK = "rack:n=8,k=4,racks=4,d=2,f=2,e=2"


@functools.cache
def explain(code, lost, *flags):
    return json_of(mendfs("explain", code, "--lost", ",".join(map(str, lost)), "--json", *flags))


def plan(code, lost, *flags):
    told = explain(code, lost, *flags)
    return next(plan for plan in told["plans"] if plan["method"] == told["chosen"])


def roles(hosts, lost):
    """For each stripe, the size of its symbols and the columns that those nodes have."""
    reader = Reader([image for host in hosts for image in host.images])
    for stripe, size in reader.rows("SELECT id, symbol_bytes FROM stripe"):
        rows = reader.rows("SELECT position, node FROM col WHERE stripe = ?", stripe)
        yield size, tuple(position for position, node in rows if node in lost)


class Repair:
    """Fills a pool, destroys the disks of the nodes `lost`, and replaces each on a new host."""

    def __init__(self, rig, lan, code, lost, disks=1, racks=None, stock=(), *, mebibytes):
        columns = explain(code, (0,))["columns"]
        rack_of = (lambda node: node * racks // columns) if racks else (lambda _: None)
        size = (1024 if LONG else 256) * MIB
        hosts = [lan.add(disks, size, rack_of(node)) for node in range(0, columns, disks)]
        fresh = [lan.add(1, size, rack_of(node)) for node in lost]
        for number, host in enumerate(lan.hosts):
            host.start(stock=number in stock)
        nodes = [uri for host in lan.hosts for uri in host.await_server().uris]
        domains = [f"rack{rack_of(node)}" for node in range(columns)] if racks else None

        pool = rig.create(nodes[:columns], code, size=size, domains=domains).mount()
        self.contents = random.Random(1).randbytes(MIB + 1) * (mebibytes * (4 if LONG else 1))
        (pool.path / "file").write_bytes(self.contents)
        pool.unmount()
        self.stripes = list(roles(hosts, lost))

        # With a long lease, a slow machine adds few heartbeats.
        survivors = [uri for node, uri in enumerate(pool.nodes) if node not in lost]
        pool.mount("deadline=120s", survivors)

        # The mount at once copies the catalog among the survivors, which would race with the count.
        pool.command("repair", status=None)
        new = dict(zip(lost, nodes[columns:]))
        with lan.traffic() as self.traffic:
            self.report = pool.replace(
                {old: f"{uri}@{domains[old]}" if racks else uri for old, uri in new.items()})
        pool.nodes = [new.get(node, uri) for node, uri in enumerate(pool.nodes)]
        self.pool, self.code, self.hosts, self.fresh = pool, code, hosts, fresh
        self.rebuilt = self.report["rebuilt_bytes"]
        print(f"{code}: {self.traffic.total / self.rebuilt:.3f} on the wire for each byte rebuilt,",
              f"{self.traffic.here / self.traffic.total:.2%} here, {self.report['methods']}")

    def cost(self, name, *flags):
        """In bytes, over all stripes, as `explain` has it."""
        return sum(size * plan(self.code, lost, *flags)[name] for size, lost in self.stripes)

    def check_share_here(self):
        """Under 2%, which a small repair cannot be. It is held to that of one of 80 MiB."""
        assert self.traffic.here < 0.02 * max(self.traffic.total, 80 * MIB)

    def finish(self):
        """In a long run, reads the file from as few nodes as will do, the new ones among them."""
        scrub = self.pool.json("scrub")
        assert scrub["bad_blocks"] == scrub["bad_parity_stripes"] == 0
        assert self.pool.status()["state"] == "healthy"
        if LONG:
            self.read_back()
        self.pool.unmount()

    def read_back(self):
        new = [uri for host in self.fresh for uri in host.uris]
        old = [uri for uri in self.pool.nodes if uri not in new]
        spare = self.pool.status()["tolerates"]
        assert spare >= len(new)
        self.pool.remount("ro", new + old[spare:])
        assert (self.pool.path / "file").read_bytes() == self.contents


@pytest.mark.parametrize("code, lost, columns, symbols, mebibytes, tls", [
    ("hadamard:4+2", [1], (0,), 160, 136, False),
    ("miser:3+3", [4], (4,), 5, 88, True),
    ("miser:4+4", [0, 1], (0, 1), 14, 176, False),
    (MBCR, [1, 4], (0, 1), 18, 136, False),
    (TWIN, [2], (0,), 3, 144, False),
    long(MBCR, [0, 1], (4, 5), 18, 72, True),
    long("rs:4+2", [0], (0,), 4, 48, False),
    long("clay:4+2", [5], (5,), 20, 72, False),
    long("clay:8+3", [3], (3,), 270, 96, False),
    long("less:6+3", [2], None, None, 72, False),
    long("evenodd:5+2", [0], None, None, 48, False),
    long("hadamard:3+2", [4], None, None, 64, True),
    long("miser:3+3", [0, 3], None, None, 48, False),
    long("mbcr:n=8,k=3,d=5,t=3", [0, 2, 5], None, None, 48, False),
    long("twin:k=2,n0=3,n1=3", [5], None, None, 72, False),
])
def test_a_repair_sends_what_explain_says(rig, code, lost, columns, symbols, mebibytes, tls):
    """Roles rotate, so the nodes `lost` have other columns in each stripe."""
    assert not columns or plan(code, columns, "--minimise", "link")["link"] == symbols
    with Lan.made(rig, tls) as lan:
        repair = Repair(rig, lan, code, lost, mebibytes=mebibytes)
        traffic, report = repair.traffic, repair.report
        assert traffic.total == pytest.approx(repair.cost("link", "--minimise", "link"), rel=0.05)
        assert report["wire_bytes"] == pytest.approx(traffic.total, rel=0.05)
        assert report["wire_bytes_here"] < min(traffic.here, 0.01 * report["wire_bytes"])
        repair.check_share_here()
        repair.finish()


def test_a_racks_relayer_combines_before_anything_leaves_it(rig):
    flags = "--minimise", "cross-rack"
    assert plan(RACK, (0, 2), *flags)["cross_rack"] == 10
    with Lan.made(rig) as lan:
        repair = Repair(rig, lan, RACK, [0, 2], racks=4, mebibytes=80)
        traffic = repair.traffic
        assert traffic.across_racks == pytest.approx(repair.cost("cross_rack", *flags), rel=0.05)
        assert traffic.total == pytest.approx(repair.cost("link", *flags), rel=0.05)
        repair.check_share_here()
        repair.finish()


@pytest.mark.parametrize("code, disks, sent", [("rs:4+2", 2, 2), long("rs:6+3", 3, 2)])
def test_the_disks_of_a_host_combine_before_anything_leaves_it(rig, code, disks, sent):
    """Two hosts have all the helpers that a decode needs, and each sends one sum."""
    with Lan.made(rig) as lan:
        repair = Repair(rig, lan, code, [0], disks, mebibytes=96)
        assert repair.traffic.total == pytest.approx(sent * repair.rebuilt, rel=0.05)
        repair.check_share_here()
        repair.finish()


def test_stock_servers_send_what_their_disks_read_through_the_mounting_host(rig):
    with Lan.made(rig) as lan:
        repair = Repair(rig, lan, "rs:2+1", [0], stock=range(4), mebibytes=8)
        assert repair.traffic.here == repair.traffic.total > 3 * repair.rebuilt
        repair.finish()
