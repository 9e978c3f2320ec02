"""`mendfs trim` and -o discard, on the nodes that keep freed space until they are told."""

import os

import pytest
from rig import MIB, wait_until, write_random
from test_serve import host  # noqa: F401

SIZE = 12 * MIB


def allocated(paths):
    return sum(os.stat(path).st_blocks * 512 for path in paths)


@pytest.fixture(params=["image", "loop", "nbdkit", "served image"])
def thin(request, rig, serve):
    """A pool that is not mounted, and the files that hold it."""
    if request.param == "nbdkit":
        nodes = [serve(size=32 * MIB) for _ in range(3)]
    else:
        nodes = rig.nodes(3, request.param.split()[-1], 32 * MIB)
    files = [getattr(node, "image", node) for node in nodes]
    if request.param.startswith("served"):
        nodes = request.getfixturevalue("host")(nodes).uris
    return rig.create(nodes, "rs:2+1", size=32 * MIB), files


def delete_a_file(pool, files):
    """Returns what the nodes may take once its space is back."""
    write_random(pool.path / "deleted", SIZE, 2)
    pool.sync()
    before = allocated(files)
    os.unlink(pool.path / "deleted")
    return before - SIZE


def test_deleted_space_goes_back_by_trim_and_by_discard(thin):
    pool, files = thin
    kept = write_random(pool.mount().path / "kept", 2 * MIB, 1)
    goal = delete_a_file(pool, files)
    wait_until(lambda: pool.json("trim") and allocated(files) < goal, "a trim frees the space")

    goal = delete_a_file(pool.remount("discard"), files)
    wait_until(lambda: allocated(files) < goal, "the space is discarded")
    assert (pool.path / "kept").read_bytes() == kept
    pool.unmount()
    report = pool.json("trim")
    assert [node["outcome"] for node in report["nodes"]] == ["trimmed"] * 3
    assert report["trimmed_bytes"] == sum(node["trimmed_bytes"] for node in report["nodes"]) > SIZE
    pool.fsck("--data")


def test_it_names_an_absent_node_and_leaves_a_read_only_pool_alone(rig):
    pool = rig.create(3, kind="image", size=32 * MIB).mount("ro")
    assert "read-only" in pool.command("trim", status=1).stderr
    pool.remount(nodes=pool.nodes[1:])
    assert f"Node 0 ({pool.nodes[0]}) is not there" in pool.command("trim").stdout
