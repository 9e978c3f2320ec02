"""A pool with snapshots that an earlier build wrote, and what docs/format.md says of its tables."""

import re

from make_fixtures import contents_of
from reader import Reader
from rig import REPOSITORY, require_root, routine
from test_format import unpack


def test_an_old_pool_has_its_snapshots_and_rolls_back_to_one(rig):
    require_root()
    pool, expected = unpack(rig, "1/snapshots")
    pool.fsck("--data")
    pool.mount("ro", pool.nodes[1:])
    assert contents_of(pool.path) == expected[""]
    for name in ("first", "second"):
        assert contents_of(pool.path / ".snapshots" / name) == expected[name]
    pool.unmount()

    routine("snapshot", "rollback", "--name", "first", "--force", *pool.nodes)
    pool.fsck()
    for facts in expected["first"].values():
        facts[0][0] %= 2**40
    assert contents_of(pool.mount().path) == expected["first"]


def test_the_first_snapshot_adds_the_documented_tables(rig):
    def normal(statements):
        return {re.sub(r"\s+", " ", text).strip() for text in statements} - {""}

    def schema():
        return normal(sql for sql, in Reader(pool.nodes).rows(
            "SELECT sql FROM sqlite_schema WHERE name <> 'extent'"))

    blocks = re.findall("```sql(.*?)```", (REPOSITORY / "docs/format.md").read_text(), re.S)
    pool = rig.create(3)
    before = schema()
    routine("snapshot", "create", *pool.nodes)
    added = schema() - before
    assert added and added <= normal("".join(blocks[1:]).split(";"))
    assert Reader(pool.nodes).counters[15] == 0b1100, "earlier releases must not write to it"
