"""Direct I/O beside the kernel's cache, and the programs that rely on it."""

import mmap
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from aio import Queue
from rig import KIB, LONG, MIB, opened, require_program, run, write_random


def by_read(file, size):
    return os.pread(file, size, 0)


def by_mapping(file, size):
    with mmap.mmap(file, size, prot=mmap.PROT_READ) as mapped:
        return mapped[:]


@pytest.mark.parametrize("read, flags", [(by_read, 0), (by_mapping, os.O_DIRECT)],
                         ids=["read", "mapping of a direct descriptor"])
def test_a_read_that_overtakes_a_queued_write_leaves_no_stale_bytes(pool, read, flags):
    size, path, stale = 640 * KIB, pool.path / "file", 0
    path.write_bytes(bytes(size))
    with (opened(path, os.O_RDWR | os.O_DIRECT) as direct, opened(path, flags) as cached,
          mmap.mmap(-1, size) as memory, Queue() as queue):
        for number in range(3000 if LONG else 150):
            memory[:] = bytes([1 + number % 255]) * size
            queue.write(direct, memory, 0)
            read(cached, size)
            queue.wait()
            stale += read(cached, size) != memory[:]
    assert stale == 0


@pytest.mark.parametrize("depth", [200, 600], ids=["deep", "past the kernel's window"])
def test_a_deep_queue_and_readers_do_not_wait_for_each_other_for_ever(pool, depth):
    block, path = 4 * KIB, pool.path / "file"
    path.write_bytes(bytes(depth * block))
    with (opened(path, os.O_RDWR | os.O_DIRECT) as direct, opened(path) as cached,
          mmap.mmap(-1, block) as memory, Queue(depth) as queue, ThreadPoolExecutor(2) as readers):
        for number in range(1, 6):
            memory[:] = bytes([number]) * block
            reads = [readers.submit(by_read, cached, depth * block) for _ in range(20)]
            for i in range(depth):
                queue.write(direct, memory, i * block)
            queue.wait()
            assert all(len(read.result()) == depth * block for read in reads)
            if depth < 240:
                assert by_read(cached, depth * block) == memory[:] * depth
    assert (pool.remount().path / "file").read_bytes() == bytes([5]) * depth * block


def test_holes_are_whole_blocks(place):
    with opened("file") as file:
        os.ftruncate(file, MIB + 100)
        for offset, length in (0, 512), (4096 + 700, 1), (5 * 4096 + 4000, 200), (MIB + 50, 1):
            os.pwrite(file, b"d" * length, offset)
        os.fsync(file)
        for offset, data, hole in (
            (0, 0, 8192), (600, 600, 8192), (8192, 20480, 8192), (9000, 20480, 9000),
            (20481, 20481, 28672), (28671, 28671, 28672), (28672, MIB, 28672),
            (MIB, MIB, MIB + 100), (MIB + 99, MIB + 99, MIB + 100),
        ):
            found = os.lseek(file, offset, os.SEEK_DATA), os.lseek(file, offset, os.SEEK_HOLE)
            assert found == (data, hole), offset


def test_qemu_converts_a_sparse_image_without_the_cache(place):
    require_program("qemu-img")
    first = write_random("image", 512, seed=1)
    os.truncate("image", 4 * MIB)
    run("qemu-img", "convert", "-T", "none", "-f", "raw", "-O", "raw", "image", "copy")
    assert Path("copy").read_bytes() == first.ljust(4 * MIB, b"\0")
