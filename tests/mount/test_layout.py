"""How files lie on the nodes: packing, `mendfs defrag`, and defragmenting when idle."""

import contextlib
import os
import random

from reader import Reader
from rig import KIB, MIB, json_of, mendfs, opened, wait_until

BLOCK = 4 * KIB


def count_extents(pool):
    pool.unmount()
    [(count,)] = Reader(pool.nodes).rows("SELECT count(*) FROM extent")
    return count


def write_shuffled(path, size):
    contents = random.Random(size).randbytes(size)
    with opened(path) as file:
        for at in reversed(range(0, size, BLOCK)):
            os.pwrite(file, contents[at:at + BLOCK], at)
    return contents


def test_files_that_grow_in_turn_are_stored_in_long_runs(rig):
    pool = rig.create(3).mount()
    contents = {pool.path / str(i): random.Random(i).randbytes(MIB // 2) for i in range(4)}
    with contextlib.ExitStack() as stack:
        files = {stack.enter_context(opened(path)): data for path, data in contents.items()}
        for at in range(0, MIB // 2, BLOCK):
            for file, data in files.items():
                os.write(file, data[at:at + BLOCK])

    assert count_extents(pool) <= 24
    pool.mount()
    assert all(path.read_bytes() == data for path, data in contents.items())


def test_defrag_puts_the_scattered_files_of_a_tree_in_order(rig):
    pool = rig.create(3).mount()
    (pool.path / "below").mkdir()
    (pool.path / "below/in order").write_bytes(bytes(MIB))
    os.mkfifo(pool.path / "fifo")
    path = pool.path / "below/scattered"
    contents, before = write_shuffled(path, MIB), path.stat()

    assert json_of(mendfs("defrag", "--json", pool.path)) == {
        "examined_files": 2, "rewritten_files": 1, "rewritten_bytes": MIB, "unreadable_bytes": 0}
    assert "Looked at 1 file, and put 0 in order" in mendfs("defrag", path).stdout
    assert "only files and directories" in mendfs("defrag", pool.path / "fifo", status=1).stderr
    assert "not in a mounted pool" in mendfs("defrag", rig.root, status=1).stderr
    assert count_extents(pool) <= 8

    pool.mount("ro")
    assert "read-only" in mendfs("defrag", path, status=1).stderr
    after = path.stat()
    assert (after.st_mtime_ns, after.st_ctime_ns) == (before.st_mtime_ns, before.st_ctime_ns)
    assert path.read_bytes() == contents


def test_a_scattered_file_that_is_read_is_put_in_order_unasked(rig):
    pool = rig.create(3).mount()
    contents = write_shuffled(pool.path / "file", MIB)
    pool.remount()

    assert (pool.path / "file").read_bytes() == contents
    wait_until(lambda: pool.status()["defragmented_bytes"] == MIB, "the file has been moved")
    assert count_extents(pool) <= 4
