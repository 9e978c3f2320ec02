"""Whatever was stored is there after any losses that the code tolerates."""

import itertools

import pytest
from rig import fill, snapshot


@pytest.mark.parametrize("kind", ["directory", "loop"])
def test_every_pair_of_six_nodes_may_be_missing(rig, kind):
    pool = rig.create(kind=kind).mount()
    fill(pool.path, seed=1)
    expected = snapshot(pool.path)
    for pair in itertools.combinations(pool.nodes, 2):
        pool.remount("ro", [node for node in pool.nodes if node not in pair])
        assert snapshot(pool.path) == expected
