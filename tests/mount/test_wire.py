"""What crosses the network, by the kernel's interface counters."""

import pytest
from lan import Lan
from rig import MIB, write_random


@pytest.fixture
def lan(rig):
    with Lan.made(rig) as made:
        yield made


def test_stock_servers_send_all_that_a_scrub_reads(rig, lan):
    for number in range(3):
        lan.add(rack=number // 2)
    pool = rig.create(lan.start(stock=True), "rs:2+1").mount()
    write_random(pool.path / "file", 16 * MIB, 1)
    pool.sync()
    with lan.traffic() as traffic:
        read = pool.json("scrub")["read_bytes"]
    assert 24 * MIB <= read <= traffic.across_racks <= traffic.here == traffic.total < 1.1 * read
    pool.unmount()
