"""The catalog at its limits: in a full pool, in one that was left overfull, and past its root."""

import contextlib
import errno
import os

import pytest
from make_fixtures import contents_of, swell
from metrics import parse_metrics
from reader import LEDGER_FEATURE, Node, Reader
from rig import GIB, KIB, MIB, fails_with, opened, wait_until, write_random
from test_format import unpack

VALUE = bytes(64 * KIB)


def repeat_until_full(action):
    """Returns how often it worked."""
    with fails_with(errno.ENOSPC):
        for count in range(10**6):
            action(count)
    return count


def assert_way_out(rig, pool):
    """Deleting, `replace` and `add` all work, and leave a healthy pool with room in it."""
    names = sorted(os.listdir(pool.path))
    for name in names[:100]:
        os.unlink(pool.path / name)
    pool.sync()
    pool.replace({0: rig.image(16 * MIB)})
    pool.nodes.append(rig.image(16 * MIB))
    pool.command("add", "--node", pool.nodes[-1], "--wait")
    pool.await_state("healthy")
    assert sorted(os.listdir(pool.remount().path)) == names[100:]

    for name in names[100:]:
        os.unlink(pool.path / name)
    write_random(pool.path / "new", 16 * MIB, seed=1)
    pool.unmount()
    pool.fsck("--data")


def test_renaming_in_a_full_pool_stops_before_the_pool_does(rig):
    pool = rig.create(4, "rs:2+2", kind="image", size=16 * MIB).mount()
    files = 4000
    for i in range(files):
        (pool.path / str(i)).touch()
    with opened(pool.path / "zeros") as file, opened(pool.path, os.O_RDONLY) as directory:
        repeat_until_full(lambda _: os.write(file, VALUE))
        renamed = 0
        for i in range(files):
            with contextlib.suppress(OSError):
                os.rename(pool.path / str(i), pool.path / str(i).zfill(255))
                renamed += 1
            if i % 50 == 0:
                os.fsync(directory)

    pool.kill()
    assert pool.mount().status()["state"] == "healthy"
    assert 100 < renamed < files
    assert_way_out(rig, pool)


@pytest.mark.parametrize("missing", [0, 1])
def test_a_pool_that_was_left_overfull_is_rescued(rig, missing):
    pool, expected = unpack(rig, "1/overfull")
    pool.mount(None, pool.nodes[missing:])
    assert "fewer than 3 copies" in pool.log.read_text()
    assert pool.status()["state"] != "healthy"

    names = set(os.listdir(pool.path)) - {"zeros"}
    assert sorted(map(int, names)) == list(range(expected["files"]))
    assert (pool.path / "zeros").read_bytes() == bytes(expected["zeros"])
    assert_way_out(rig, pool)


def test_deleting_alone_gives_a_rescued_pool_its_copies_back(rig):
    pool, _ = unpack(rig, "1/overfull")
    os.unlink(pool.mount().path / "zeros")
    pool.await_state("healthy")


def test_the_limit_is_shown_and_announced_and_freed_pages_count_at_once(rig):
    pool = rig.create(3, "rs:2+1", size=32 * MIB).mount()
    file = pool.path / "file"
    file.write_bytes(b"old")
    promised = pool.status()["catalog"]["limit_bytes"]
    assert os.statvfs(pool.path).f_ffree * 256 == pytest.approx(promised, rel=0.02)

    repeat_until_full(lambda i: os.setxattr(file, f"user.{i}", VALUE))
    catalog = pool.status()["catalog"]
    assert catalog["used_bytes"] == catalog["limit_bytes"] == pytest.approx(promised, rel=0.05)
    assert os.statvfs(pool.path).f_ffree == 0
    assert "nearly full" in pool.command("status").stdout
    metrics = parse_metrics(pool.command("status", "--prometheus").stdout)
    assert all(metrics[f"mendfs_catalog_{key}"][0][1] == catalog[key] for key in catalog)
    wait_until(lambda: "the catalog takes" in pool.log.read_text(), "it is announced")

    for i in range(2):
        os.removexattr(file, f"user.{i}")
    assert os.statvfs(pool.path).f_ffree > 0
    (pool.path / "another").touch()

    pool.command("add", "--node", rig.directory(), "--wait")
    assert pool.status()["catalog"]["limit_bytes"] > 1.25 * promised
    file.write_bytes(b"new")


def test_the_limit_is_a_billion_files_on_large_nodes_however_the_pool_began(rig):
    pool = rig.create(6, "rs:4+2", kind="image", size=16 * MIB).mount()
    pool.replace({i: rig.image(512 * GIB) for i in range(6)}, "--size", 512 * GIB)
    assert os.statvfs(pool.path).f_ffree > 10**9
    assert pool.status()["catalog"]["limit_bytes"] > 256 * 10**9


def test_a_pool_with_a_ledger_is_read_and_takes_back_a_node_from_before_it(rig):
    pool, expected = unpack(rig, "1/ledger")
    assert [Node(node).features for node in pool.nodes] == [LEDGER_FEATURE] * 3 + [0]
    reader = Reader(pool.nodes)
    assert reader.has_ledger
    assert {path for path, _ in reader.files({"rs:2+1": 1})} == set(expected)

    assert contents_of(pool.mount().path) == expected
    pool.replace({0: rig.image(16 * MIB)})
    write_random(pool.path / "new", MIB, seed=1)
    pool.unmount()
    pool.fsck("--data")
    assert [Node(node).features for node in pool.nodes] == [LEDGER_FEATURE] * 4


@pytest.mark.long  # it writes 5 GiB
def test_the_catalog_outgrows_the_root(rig):
    nodes = [rig.image(16 * MIB)] + [rig.image(8 * GIB) for _ in range(3)]
    pool = rig.create(nodes, "rs:2+1", size=8 * GIB).mount()
    swell(pool.path / "large", 2496 * MIB)
    pool.kill()
    pool.mount(None, nodes[:-1])
    assert pool.status()["catalog"]["used_bytes"] > 2400 * MIB
    assert os.getxattr(pool.path / "large/30", "user.1000") == VALUE
    pool.unmount()
    assert Node(nodes[0]).features == LEDGER_FEATURE
