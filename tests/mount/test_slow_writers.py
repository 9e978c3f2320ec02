"""Stripes that are far larger than the journal, filled a little at a time."""

import os
import random

from rig import GIB, MIB, opened


def test_a_slow_writer_wastes_little_on_large_nodes(rig):
    pool = rig.create(12, "10+2", "image", 2048 * GIB).mount()
    contents = random.Random(1).randbytes(5 * MIB)
    with opened(pool.path / "file") as file:
        for _ in range(30):
            os.write(file, contents)
            os.fsync(file)
    assert pool.status()["dead_bytes"] < 0.05 * 150 * MIB

    pool.kill()
    assert (pool.mount(nodes=pool.nodes[2:]).path / "file").read_bytes() == 30 * contents
