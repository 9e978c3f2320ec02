"""`create --media` overrides what the nodes say of themselves."""

from rig import GIB, mendfs


def rotating(pool):
    return [node["rotating"] for node in pool.status()["nodes"]]


def test_disks_get_a_code_for_disks_and_later_nodes_count_as_disks(rig):
    pool = rig.adopt(rig.nodes(6, "loop", 4 * GIB))
    assert "less:4+2" in mendfs("create", "--media", "disk", *pool.nodes).stdout

    pool.mount()
    pool.command("add", "--spare", "--node", rig.loop(4 * GIB))
    pool.replace({1: rig.loop(4 * GIB)})
    assert rotating(pool) == [True] * 7
    pool.unmount()
    assert rotating(pool) == [True] * 7


def test_another_kind_is_refused_before_anything_is_written(rig):
    nodes = rig.nodes(3)
    assert "disk or flash" in mendfs("create", "--media", "tape", *nodes, status=2).stderr
    assert not any(any(node.iterdir()) for node in nodes)
