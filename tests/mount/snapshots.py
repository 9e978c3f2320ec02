"""What the tests of snapshots share."""

import os

from rig import routine, snapshot


def take(pool, name):
    """Returns where the snapshot is to be seen."""
    routine("snapshot", "create", "--name", name, *([pool.path] if pool.daemon else pool.nodes))
    return pool.path / ".snapshots" / name


def names(pool):
    return sorted(os.listdir(pool.path / ".snapshots"))


def without_numbers(root):
    """As snapshot(), less the inode numbers."""
    return {path: (facts[0][1:], *facts[1:]) for path, facts in snapshot(root).items()}
