"""The daemon is killed. The host's cache outlives that, so flushes are for tests/crash to check."""

import errno
import itertools
import os
import random
import threading

import pytest
from rig import KIB, MIB, fails_with, opened, wait_until


def record(number):
    return random.Random(number).randbytes(number * 7919 % (100 * KIB) + 1)


def write_synced(path, data):
    with opened(path) as file:
        os.write(file, data)
        os.fsync(file)


def test_what_was_synced_survives_a_kill_and_the_loss_of_two_nodes(rig):
    pool = rig.create()
    numbers, synced = itertools.count(), []

    def write_until_killed():
        try:
            for number in numbers:
                write_synced(directory / str(number), record(number))
                synced.append(number)
        except OSError:
            pass

    directory = pool.mount().path / "files"
    directory.mkdir()
    for goal in 20, 60, 100:
        writer = threading.Thread(target=write_until_killed)
        writer.start()
        wait_until(lambda: len(synced) >= goal, "enough is written")
        pool.kill()
        writer.join()
        if goal == 100:
            for node in pool.nodes[:2]:
                node.rename(node.with_suffix(".gone"))
        pool.mount()
        assert all((directory / str(number)).read_bytes() == record(number) for number in synced)


@pytest.mark.parametrize("freed", [0, 3 * MIB], ids=["first free slots", "later slots"])
def test_recovery_needs_no_more_room_from_a_full_host(rig, freed):
    host = rig.ext4(64 * MIB)
    pool = rig.create([host / f"node{i}" for i in range(3)]).mount()
    write_synced(pool.path / "earlier", bytes(freed))
    write_synced(pool.path / "file", record(1))
    (pool.path / "earlier").unlink()
    pool.sync()
    with opened(host / "intruder") as intruder, fails_with(errno.ENOSPC):
        for start in itertools.count(0, 16 * KIB):
            os.posix_fallocate(intruder, start, 16 * KIB)
    pool.kill()

    assert (pool.mount().path / "file").read_bytes() == record(1)
    (pool.path / "file").unlink()
    pool.unmount()
    pool.fsck("--data")
