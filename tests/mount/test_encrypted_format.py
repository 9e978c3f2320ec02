"""Encrypted pools that earlier builds wrote, and docs/format.md on them."""

import os
import struct

import pytest
from make_fixtures import FIXTURE_KEYS, contents_of
from reader import Node
from reader_encrypted import EncryptedReader, rings_of, slots_of
from rig import MIB, mendfs, write_random
from test_format import expect_files, unpack

NAMES = ["1/encrypted", "1/encrypted-compressed"]
CHEAP_KEY, USUAL_KEY = FIXTURE_KEYS


@pytest.mark.parametrize("name", NAMES)
def test_an_old_pool_is_read_repaired_and_written(rig, name):
    pool, expected = unpack(rig, name)
    pool.key_file = rig.key_file(CHEAP_KEY)
    pool.nodes[0] = rig.directory("new")
    assert contents_of(pool.mount().path) == expected
    pool.replace({0: pool.nodes[0]})
    if os.geteuid() == 0:
        write_random(pool.path / "new", MIB, 1)
    pool.unmount()
    pool.fsck("--data")


@pytest.mark.parametrize("name", NAMES)
def test_the_documented_format_is_enough_to_read_a_pool(rig, name):
    pool, expected = unpack(rig, name)
    reader = EncryptedReader(pool.nodes, CHEAP_KEY)
    expect_files(reader.files({"rs:2+1": 1}), expected)
    assert reader.records >= 2
    if "compressed" in name:
        assert reader.rows("SELECT 1 FROM frame WHERE size < length")
    assert reader.rows("SELECT DISTINCT symbol_bytes > 0 FROM stripe ORDER BY 1") == [(0,), (1,)]
    assert bool(reader.counters.get(14, 0) & 2) == ("compressed" in name)


def test_an_ordinary_passphrase_has_the_full_cost(rig):
    old, _ = unpack(rig, NAMES[0])
    mendfs("status", "--key-file", rig.key_file(USUAL_KEY), *old.nodes)

    new = rig.create(2, size=16 * MIB, key=b" " + CHEAP_KEY)
    assert struct.unpack_from("<3I", slots_of(rings_of(Node(new.nodes[0]))[0])[0]) == (3, 2**18, 4)
