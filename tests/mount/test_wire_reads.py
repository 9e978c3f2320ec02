"""Degraded reads with the hosts' help: what they send, and that no host can spoil them."""

import os
import random
import signal

import pytest
from lan import Lan
from layout import BLOCK, flip_bit
from rig import KIB, MIB, mendfs, opened
from test_arithmetic import under_other_isal

PIECE = 128 * KIB


class Degraded:
    """A file on a pool that is mounted without node 0."""

    def __init__(self, rig, lan, code, hosts, disks, encrypted=False):
        for _ in range(hosts):
            lan.add(disks, 512 * MIB)
        self.lan, self.pool = lan, rig.adopt(lan.start())
        key = rig.path("passphrase")
        key.write_text("a passphrase")
        self.options = f",keyfile={key}" if encrypted else ""
        mendfs("create", "--code", code, *self.pool.nodes,
               *(["--encrypt", "--key-file", key] if encrypted else []))
        self.contents = random.Random(1).randbytes(16 * MIB)
        (self.pool.mount("rw" + self.options).path / "file").write_bytes(self.contents)
        self.pool.unmount()

    def mount(self, options="ro"):
        return self.pool.mount(options + self.options, self.pool.nodes[1:])

    def read(self):
        """Pieces that are far apart, and in descending order, so that nothing is read ahead."""
        with self.lan.traffic() as traffic, opened(self.pool.path / "file", os.O_RDONLY) as file:
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
            for at in range(len(self.contents) - MIB, 0, -MIB):
                assert os.pread(file, PIECE, at) == self.contents[at:at + PIECE]
        return traffic

    def read_once(self):
        self.mount()
        traffic = self.read()
        self.pool.unmount()
        return traffic


@pytest.fixture
def lan(rig):
    with Lan.made(rig) as made:
        yield made


def test_hosts_combine_what_a_degraded_read_needs(rig, lan):
    degraded = Degraded(rig, lan, "rs:4+2", 3, 2)
    helped = degraded.read_once()
    lan.hosts[1].start(stock=True).await_server()
    mixed = degraded.read_once()
    lan.start(stock=True)
    stock = degraded.read_once()
    print(f"sent {helped.total} with three hosts, {mixed.total} with two, {stock.total} with none")

    # A lost piece costs two pieces rather than four.
    lost = round((stock.total / PIECE - 15) / 3)
    assert lost > 0 and helped.total < stock.total - 1.7 * lost * PIECE
    assert mixed.total < stock.total


@pytest.mark.parametrize("encrypted", [False, True])
def test_wrong_bytes_from_the_hosts_are_never_returned(rig, lan, encrypted):
    degraded = Degraded(rig, lan, "rs:4+2", 3, 2, encrypted)
    right = degraded.read_once()
    for host in lan.hosts:
        host.start(env=under_other_isal("isal", "sly")).await_server()
    assert degraded.read_once().total > right.total + 3 * PIECE


def test_a_read_goes_around_a_helper_that_rots_or_hangs(rig, lan):
    degraded = Degraded(rig, lan, "rs:4+3", 7, 1)
    for block in range(MIB // BLOCK, 40 * MIB // BLOCK, PIECE // BLOCK):
        flip_bit(lan.hosts[1].images[0], block * BLOCK)
    pool = degraded.mount()
    degraded.read()
    lan.hosts[2].process.send_signal(signal.SIGSTOP)
    with opened(pool.path / "file", os.O_RDONLY) as file:
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    degraded.read()
    lan.hosts[2].stop()
    pool.unmount()
