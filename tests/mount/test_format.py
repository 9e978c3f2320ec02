"""Pools that earlier builds wrote, docs/format.md, and pools from later releases."""

import hashlib
import json
import os
import re
import sqlite3
import stat
import struct

import pytest
from make_fixtures import contents_of
from reader import BLOCK, Fields, Node, Reader, seal
from rig import MIB, REPOSITORY, mendfs, run, snapshot, write_random

FIXTURES = REPOSITORY / "tests/mount/fixtures"
FAMILIES = set("rs rdp evenodd star xcode clay less miser hadamard mbcr twin rack".split())


def unpack(rig, name):
    """Returns the pool, and what it should hold."""
    top = rig.directory("fixture")
    run("tar", "-xf", FIXTURES / f"{name}.tar.xz", "--no-same-owner", cwd=top)
    manifest = json.loads((top / "manifest").read_text())
    return rig.adopt([top / node for node in manifest["nodes"]]), manifest["contents"]


@pytest.mark.parametrize("name, tolerates", [
    ("1/families", 2), ("1/tree", 1), ("1/journal", 2), ("1/sums", 2),
    ("1/compressed", 1),
])
def test_an_old_pool_is_read_repaired_and_written(rig, name, tolerates):
    pool, expected = unpack(rig, name)
    pool.fsck("--data")
    pool.mount("ro", pool.nodes[tolerates:])
    assert contents_of(pool.path) == expected
    pool.unmount()

    pool.nodes[0] = rig.directory("new")
    pool.mount().replace({0: pool.nodes[0]})
    assert contents_of(pool.path) == expected
    if os.geteuid() == 0:
        write_random(pool.path / "new", MIB, 1)
    pool.unmount()
    pool.fsck("--data")


def expect_files(files, expected):
    assert {path: hashlib.sha1(data).hexdigest() for path, data in files} == {
        path: facts[3] for path, facts in expected.items() if stat.S_ISREG(facts[0][1])
    }


@pytest.mark.parametrize("name", ["1/families", "1/tree", "1/journal", "1/sums",
                                  "1/compressed"])
def test_the_documented_format_is_enough_to_read_a_pool(rig, name):
    pool, expected = unpack(rig, name)
    reader = Reader(pool.nodes)
    codes = [code.decode() for code, in reader.rows("SELECT name FROM code")]
    alphas = {
        code: json.loads(mendfs("explain", code, "--lost", 0, "--json").stdout)["alpha"]
        for code in codes
    }
    expect_files(reader.files(alphas), expected)

    # Each fixture is what it is meant to be.
    if name == "1/families":
        assert {code.split(":")[0] for code in codes} == FAMILIES
        assert reader.rows("SELECT count(DISTINCT code) FROM stripe") == [(len(FAMILIES),)]
    elif name == "1/tree":
        assert len(reader.pages) > 512
    elif name == "1/compressed":
        reader.check_charges()
        assert reader.rows("SELECT DISTINCT level, size = frame.length, symbol_bytes = 0"
                           " FROM frame JOIN stripe ON id = stripe ORDER BY 1, 3") == [
            (0, True, False), (1, False, False), (1, False, True), (9, False, False)]
        assert reader.rows("SELECT 1 FROM frame WHERE live < length")
    elif name == "1/sums":
        assert [reader.blocks_of_sums(stripe, alphas) for stripe in (1, 2)] == [2, 1]
    else:
        assert reader.records >= 3 and reader.rows("SELECT 1 FROM stripe WHERE symbol_bytes = 0")


def test_the_documented_format_is_enough_to_read_snapshots_and_clones(rig):
    pool, expected = unpack(rig, "1/snapshots")
    reader = Reader(pool.nodes)
    numbers = {"": None} | dict(reader.rows("SELECT CAST(name AS TEXT), number FROM snapshot"))
    assert numbers.keys() == expected.keys()
    for name, number in numbers.items():
        expect_files(reader.files({"rs:2+1": 1}, number), expected[name])
    assert reader.shared_bytes() > 0


def schema_of(catalog):
    statements = catalog.execute("SELECT sql FROM sqlite_schema WHERE sql NOT NULL")
    return {re.sub(r"\s+", " ", sql) for sql, in statements}


def documented_schemas():
    """That of a new pool, and then with each thing that a feature adds."""
    catalog = sqlite3.connect(":memory:")
    for script in re.findall("```sql(.*?)```", (REPOSITORY / "docs/format.md").read_text(), re.S):
        catalog.executescript(script)
        yield schema_of(catalog)


def test_a_pool_has_the_documented_schema(rig):
    first, *_, last = documented_schemas()
    pool = rig.create(3)
    assert schema_of(Reader(pool.nodes).catalog) == first

    write_random(pool.mount().path / "file", 1000, 1)
    mendfs("clone", pool.path / "file", pool.path / "clone")
    pool.command("snapshot", "create")
    pool.command("policy", "--compress", "zstd")
    pool.unmount()
    assert schema_of(Reader(pool.nodes).catalog) == last


def overwrite(node, offset, data):
    path, offset = node.locate(offset)
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def set_counter(paths, counter, value):
    for node in map(Node, paths):
        for offset, root in list(node.roots()):
            start = 49 + 16 * root[48] + 14
            fields = Fields(root, start)
            counters = dict(sorted({**fields.counters(), counter: value}.items()))
            mask = sum(1 << number for number in counters)
            packed = struct.pack(f"<Q{len(counters)}Q", mask, *counters.values())
            body = root[32:start] + packed + root[fields.at:]
            root = root[:28] + struct.pack("<I", len(body)) + body
            overwrite(node, offset, seal(root, node.seed))


def assert_refused_untouched(pool, cause):
    before = [snapshot(node) for node in pool.nodes]
    assert cause in mendfs("mount", *pool.nodes, pool.path, status=1).stderr
    assert cause in mendfs("scrub", *pool.nodes, status=1).stderr
    mendfs("fsck", "-y", *pool.nodes, status=None)
    assert [snapshot(node) for node in pool.nodes] == before


@pytest.mark.parametrize("offset, cause", [(16, "format version 3"), (31, "need a later mendfs")])
def test_one_header_from_a_later_release_keeps_the_pool_shut(rig, offset, cause):
    pool = rig.create(3)
    node = Node(pool.nodes[2])
    header = bytearray(node.read(0, BLOCK))
    header[offset] |= 2
    overwrite(node, node.ends[1], seal(bytes(header), 0))
    assert_refused_untouched(pool, cause)


def test_a_later_feature_keeps_out_writers_or_everyone(rig):
    pool = rig.create(3).mount()
    contents = write_random(pool.path / "file", 1000, 1)
    pool.unmount()

    set_counter(pool.nodes, 15, 1)
    assert_refused_untouched(pool, "only a later mendfs can write")
    assert (pool.mount("ro").path / "file").read_bytes() == contents
    pool.unmount()

    set_counter(pool.nodes, 14, 2**63)
    assert_refused_untouched(pool, "need a later mendfs")
    mendfs("mount", "-o", "ro,salvage", *pool.nodes, pool.path, status=1)


def test_a_counter_from_a_later_release_is_carried_along(rig):
    pool = rig.create(3)
    set_counter(pool.nodes, 13, 42)
    write_random(pool.mount().path / "file", 1000, 1)
    pool.unmount()
    assert Reader(pool.nodes).counters[13] == 42
