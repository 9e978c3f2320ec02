"""Encrypted pools on nodes that the simulated disks cannot stand in for."""

import struct

from reader import PLACES, checksum, seal
from rig import KIB, MIB, mendfs, write_random


def add_later_root(image):
    """A copy of the newest root, from a later epoch and with its checksum right."""
    with open(image, "r+b") as file:
        label = file.read(MIB)
        older, newest = sorted(PLACES, key=lambda at: struct.unpack_from("<QI", label, at + 16))
        root = bytearray(label[newest:newest + 4 * KIB])
        struct.pack_into("<QI", root, 16, 1000 << 32, 1000)
        file.seek(older)
        file.write(seal(bytes(root), checksum(label[40:56], 0)))


def test_a_forged_root_on_a_host_does_not_pass_for_a_takeover(rig, serve):
    servers = [serve() for _ in range(3)]
    pool, key_file = rig.adopt(servers), rig.path("key")
    key_file.write_text("insecure-for-tests: nodes")
    key = f"keyfile={key_file}"
    mendfs("create", "--code", "rs:2+1", "--key-file", key_file, *servers)
    contents = write_random(pool.mount(key).path / "file", 100 * KIB, 1)
    pool.unmount()

    add_later_root(servers[0].image)
    pool.mount(key)
    assert (pool.path / "file").read_bytes() == contents
    assert pool.node_states() == ["online"] * 3
    assert "tampered" in pool.log.read_text()
    pool.unmount()
