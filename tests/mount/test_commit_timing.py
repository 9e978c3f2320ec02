"""When disks are flushed, by the kernel's counters. A slow machine only makes that rarer."""

import mmap
import os
import time
from pathlib import Path

import pytest
from rig import opened, wait_until

UNHURRIED = 2.5  # seconds before which the timer would not commit without a pause


@pytest.fixture
def pool(rig):
    return rig.create(2, kind="loop")


def flushes(pool):
    """One for each commit that is a record."""
    return int(Path(f"/sys/block/{pool.nodes[0].path.name}/stat").read_text().split()[15])


def settle(pool, options=None):
    (pool.mount(options).path / "file").write_bytes(bytes(4096))
    pool.sync()
    return pool.path / "file"


def seconds_to_commit(pool, change):
    before, start = flushes(pool), time.monotonic()
    change()
    wait_until(lambda: flushes(pool) > before, "it commits")
    return time.monotonic() - start


def test_a_pause_brings_the_commit_forward(pool):
    file = settle(pool)
    assert any(seconds_to_commit(pool, file.touch) < UNHURRIED for _ in range(3))


def test_an_access_time_does_not(pool):
    file = settle(pool)
    pool.remount("strictatime").sync()
    with opened(file, os.O_RDONLY | os.O_DIRECT) as direct, mmap.mmap(-1, 4096) as memory:
        assert seconds_to_commit(pool, lambda: os.readv(direct, [memory])) >= UNHURRIED


def test_pauses_commit_at_most_once_a_second(pool):
    file = settle(pool)
    before, start = flushes(pool), time.monotonic()
    for _ in range(10):
        file.touch()
        time.sleep(0.2)
    assert flushes(pool) - before <= time.monotonic() - start + 1


def test_changes_that_never_pause_are_committed(pool):
    file = settle(pool)
    before = flushes(pool)
    wait_until(lambda: file.touch() or flushes(pool) > before, "it commits")


@pytest.mark.parametrize("options, flags, each", [
    (None, os.O_DSYNC, 1), (None, os.O_DSYNC | os.O_DIRECT, 1), ("sync", 0, 1),
    ("sync", os.O_DIRECT, 1), ("dirsync", os.O_DIRECT, 0), ("sync,async", os.O_DIRECT, 0),
])
def test_a_write_commits_once_if_it_is_synchronous(pool, options, flags, each):
    with opened(settle(pool, options), os.O_WRONLY | flags) as file, mmap.mmap(-1, 4096) as memory:
        before, start = flushes(pool), time.monotonic()
        for _ in range(20):
            os.write(file, memory)
        extra = flushes(pool) - before - 20 * each
    assert 0 <= extra <= time.monotonic() - start + 4


def test_an_ordinary_copy_is_not_committed_at_once(pool):
    with opened(settle(pool)) as source, opened(pool.path / "copy") as copy:
        before, start = flushes(pool), time.monotonic()
        for _ in range(20):
            assert os.copy_file_range(source, copy, 4096, 0) == 4096
        assert flushes(pool) - before <= time.monotonic() - start + 1
