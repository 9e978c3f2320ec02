"""Scrubs on the hosts: what they send, and that they find and heal what any scrub does."""

import random
import signal

import pytest
from lan import Lan
from layout import BLOCK, flip_bit
from reader import Reader
from rig import MIB, mendfs, write_random
from test_arithmetic import failed_reads, under_other_isal

long = pytest.mark.long


@pytest.fixture
def lan(rig):
    with Lan.made(rig) as made:
        yield made


def pool_on(lan, hosts, disks, code, stock=()):
    for _ in range(hosts):
        lan.add(disks)
    for number, host in enumerate(lan.hosts):
        host.start(stock=number in stock)
    return lan.rig.create([uri for host in lan.hosts for uri in host.await_server().uris], code)


def scrub(lan, pool, *flags):
    with lan.traffic() as traffic:
        report = pool.json("scrub", *flags)
    print(f"sent {traffic.total / report['read_bytes']:.2%} of what it verified: {report}")
    return report, traffic


@pytest.mark.parametrize("code, hosts, disks, tls, encrypted", [
    ("clay:2+2", 2, 2, False, False),
    ("rs:2+1", 3, 1, True, True),
    pytest.param("hadamard:4+2", 6, 1, True, False, marks=long),
    pytest.param("mbcr:n=6,k=4,d=4,t=2", 6, 1, False, True, marks=long),
    pytest.param("clay:8+3", 11, 1, False, False, marks=long),
])
def test_a_scrub_sends_under_a_hundredth_of_what_it_verifies(rig, code, hosts, disks, tls,
                                                             encrypted):
    """Columns of 256 KiB are the smallest, and so the worst."""
    key = rig.path("passphrase")
    key.write_bytes(random.Random(1).randbytes(32))
    with Lan.made(rig, tls) as lan:
        for _ in range(hosts):
            lan.add(disks, 100 * MIB)
        pool = rig.adopt(lan.start())
        flags = ["--encrypt", "--key-file", key] if encrypted else []
        mendfs("create", "--code", code, *flags, *pool.nodes)
        pool.mount(f"keyfile={key}" if encrypted else None)
        (pool.path / "file").write_bytes(random.Random(1).randbytes(MIB) * 16 * hosts * disks)
        pool.command("scrub")

        report, traffic = scrub(lan, pool)
        assert report["hosted_bytes"] > 0.99 * report["read_bytes"] > 16 * MIB * hosts * disks
        assert traffic.total < 0.01 * report["read_bytes"]
        assert ("--deep" in pool.command("scrub").stdout) == encrypted

        deep, traffic = scrub(lan, pool, "--deep")
        assert deep["hosted_bytes"] == 0 and traffic.here > deep["read_bytes"]
        assert (deep["read_bytes"], deep["stripes"]) == (report["read_bytes"], report["stripes"])
        pool.unmount()


def test_the_catalog_is_verified_where_it_lies_too(lan):
    pool = pool_on(lan, 3, 1, "rs:1+2").mount()
    for number in range(3000):
        (pool.path / str(number)).symlink_to("x" * 3000)
    pool.command("scrub")
    report, traffic = scrub(lan, pool)
    assert report["hosted_bytes"] == report["read_bytes"] > 24 * MIB
    assert traffic.total < 0.02 * report["read_bytes"]
    pool.unmount()


def rot(lan):
    """Flips a bit in a column on host 0, a table on host 1, and a page on host 2."""
    reader = Reader([host.images[0] for host in lan.hosts])
    column = reader.nodes[0].column_bytes

    def flip(node, slot, offset):
        flip_bit(reader.nodes[node].path, MIB + slot * (column + BLOCK) + offset)

    query = "SELECT slot FROM col WHERE node = ? ORDER BY stripe"
    flip(0, reader.rows(query, 0)[0][0], column - 1)
    flip(1, reader.rows(query, 1)[1][0], column + 9)
    for home in 0, column // 2:
        flip(2, dict(reader.page_mirrors[0])[2], home + 2 * BLOCK + 100)


@pytest.mark.parametrize("stock", [(), (0,)])
def test_rot_is_healed_and_blamed_and_only_its_stripes_are_sent(lan, stock):
    pool = pool_on(lan, 3, 1, "rs:1+2", stock).mount()
    contents = write_random(pool.path / "file", 6 * MIB, 1)
    pool.unmount()
    rot(lan)

    report, traffic = scrub(lan, pool.mount())
    assert report["healed_blocks"] == report["bad_blocks"] >= 2
    assert [node["checksum_errors"] for node in pool.status()["nodes"]] == [1, 1, 1]
    assert traffic.total < (len(stock) / 3 + 0.2) * report["read_bytes"]
    assert scrub(lan, pool, "--deep")[0]["bad_blocks"] == 0
    assert (pool.remount("ro", pool.nodes[:1]).path / "file").read_bytes() == contents
    pool.unmount()


@pytest.mark.parametrize("stock", [(), (1,)])
def test_parity_that_passes_its_checksums_is_found_wrong_and_healed(lan, stock):
    pool = pool_on(lan, 3, 2, "rs:4+2", stock).mount(env=under_other_isal("isal", "sly"))
    contents = write_random(pool.path / "file", 3 * MIB, 1)
    assert pool.remount().json("scrub")["bad_parity_stripes"] == 4

    again = pool.json("scrub")
    assert again["bad_parity_stripes"] == 0 and again["hosted_bytes"] > 3 * MIB
    assert failed_reads(pool.remount("ro", pool.nodes[2:]).path / "file", contents) == 0
    pool.unmount()


def test_a_scrub_outlasts_a_host_that_hangs(lan):
    pool = pool_on(lan, 3, 1, "rs:2+1").mount("deadline=2s")
    write_random(pool.path / "file", 4 * MIB, 1)
    whole = pool.json("scrub")
    lan.hosts[0].process.send_signal(signal.SIGSTOP)
    report = pool.json("scrub")
    assert (report["stripes"], report["damaged_files"]) == (whole["stripes"], [])
    assert pool.node_states() == ["failed", "online", "online"]
    lan.hosts[0].stop()
    pool.unmount()
