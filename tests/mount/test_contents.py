"""Reading and writing in every way that the kernel offers. Most tests run on ext4 too."""

import ctypes
import errno
import fcntl
import mmap
import os
import random
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from rig import KIB, LONG, MIB, fails_with, fill, opened, snapshot, write_random
from users import BOB, acting_as, call

TIB = 2**40
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16


def fallocate(file, mode, offset, length):
    call("fallocate", file, mode, ctypes.c_int64(offset), ctypes.c_int64(length))


def stored(file):
    """The contents, from below the kernel's cache."""
    os.fsync(file)
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(file, os.fstat(file).st_size + 1, 0)


def data_ranges(file):
    ranges, end = [], 0
    while True:
        try:
            start = os.lseek(file, end, os.SEEK_DATA)
        except OSError as error:
            assert error.errno == errno.ENXIO
            return ranges
        end = os.lseek(file, start, os.SEEK_HOLE)
        ranges.append((start, end))


class Exercise:
    """One file, changed at random in every way, beside what it should hold."""

    def __init__(self, file, seed):
        self.file, self.rng, self.model = file, random.Random(seed), bytearray()

    def put(self, at, contents):
        self.model.extend(bytes(max(at - len(self.model), 0)))
        self.model[at:at + len(contents)] = contents
        return contents

    def write(self, at, length):
        os.pwrite(self.file, self.put(at, self.rng.randbytes(length)), at)

    def write_mapped(self, at, length):
        contents = self.put(at, self.rng.randbytes(length))
        if os.fstat(self.file).st_size < len(self.model):
            os.ftruncate(self.file, len(self.model))
        with mmap.mmap(self.file, 0) as mapped:
            mapped[at:at + length] = contents

    def truncate(self, at, _):
        self.put(at, b"")
        del self.model[at:]
        os.ftruncate(self.file, at)

    def allocate(self, at, length):
        self.put(at + length, b"")
        fallocate(self.file, 0, at, length)

    def punch(self, at, length):
        self.model[at:at + length] = bytes(len(self.model[at:at + length]))
        fallocate(self.file, self.rng.choice([PUNCH_HOLE, ZERO_RANGE]) | KEEP_SIZE, at, length)

    def zero(self, at, length):
        self.put(at, bytes(length))
        fallocate(self.file, ZERO_RANGE, at, length)

    def copy(self, at, length):
        source = self.rng.randrange(len(self.model) + 1)
        length = min(length, len(self.model) - source, abs(source - at))
        if length:
            self.put(at, self.model[source:source + length])
        while length:
            done = os.copy_file_range(self.file, self.file, length, source, at)
            source, at, length = source + done, at + done, length - done

    def read(self, at, length):
        assert os.pread(self.file, length, at) == self.model[at:at + length]

    def check(self, *_):
        sparse = bytearray(len(self.model))
        for start, end in data_ranges(self.file):
            sparse[start:end] = self.model[start:end]
        assert sparse == self.model == stored(self.file)


def test_random_changes_of_every_kind_leave_the_right_bytes(place):
    with opened("file") as file:
        exercise = Exercise(file, seed=1)
        steps = "write write write_mapped truncate allocate punch zero copy read read check".split()
        for _ in range(100000 if LONG else 600):
            step = getattr(exercise, exercise.rng.choice(steps))
            step(exercise.rng.randrange(256 * KIB), exercise.rng.randrange(1, 64 * KIB))
        exercise.check()


def test_shared_mappings_and_descriptors_see_each_other(place):
    with opened("file") as file:
        os.ftruncate(file, 5000)
        with mmap.mmap(file, 0) as one, mmap.mmap(file, 0) as other:
            one[4090:4100] = b"by mapping"
            os.pwrite(file, b"by write", 0)
            assert other[4090:4100] == os.pread(file, 10, 4090) == b"by mapping"
            assert other[:8] == b"by write"
        assert stored(file) == b"by write" + bytes(4082) + b"by mapping" + bytes(900)


def test_direct_and_buffered_access_agree(place):
    contents = write_random("file", 2 * MIB, seed=1)
    with opened("file", os.O_RDWR | os.O_DIRECT) as file, mmap.mmap(-1, 2 * MIB) as aligned:
        assert os.preadv(file, [aligned], 0) == 2 * MIB and aligned[:] == contents
        os.pwrite(file, aligned, MIB)
    assert Path("file").read_bytes() == contents[:MIB] + contents


def test_appends_from_many_threads_never_overlap(place):
    def append(letter):
        with opened("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as file:
            for _ in range(100):
                os.write(file, letter * 999 + b"\n")

    letters = [b"a", b"b", b"c", b"d"]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(append, letters))
    assert sorted(Path("log").read_bytes().split()) == sorted(100 * [c * 999 for c in letters])


def test_locks_exclude(place):
    whole_file = fcntl.F_WRLCK.to_bytes(2, "little") + bytes(30)
    for lock in (lambda file: fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB),
                 lambda file: fcntl.fcntl(file, fcntl.F_OFD_SETLK, whole_file)):
        with opened("file") as second:
            with opened("file") as first:
                lock(first)
                with fails_with(errno.EAGAIN):
                    lock(second)
            lock(second)


def test_seeking_sees_what_is_not_flushed_yet(place):
    with opened("file") as file:
        os.ftruncate(file, 64 * MIB)
        assert data_ranges(file) == []
        os.pwrite(file, b"w" * 8192, 16 * MIB)
        with mmap.mmap(file, 0) as mapped:
            mapped.madvise(mmap.MADV_RANDOM)
            for at in 16 * MIB + 8192, 32 * MIB:
                mapped[at:at + 4096] = b"m" * 4096
            assert data_ranges(file) == [(16 * MIB, 16 * MIB + 12288), (32 * MIB, 32 * MIB + 4096)]
        with fails_with(errno.ENXIO):
            os.lseek(file, 64 * MIB, os.SEEK_HOLE)


def test_a_sparse_file_of_many_tib_takes_no_space(place):
    with opened("file") as file:
        os.pwrite(file, b"e" * 4096, 15 * TIB)
        assert os.pread(file, 4, 15 * TIB - 2) == b"\0\0ee"
        assert data_ranges(file) == [(15 * TIB, 15 * TIB + 4096)]
        assert os.fstat(file).st_blocks == 8
        os.ftruncate(file, 1)
        assert os.fstat(file).st_blocks == 0


def test_a_punched_hole_gives_its_blocks_back(place):
    write_random("file", MIB, seed=1)
    with opened("file") as file:
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, 256 * KIB, 512 * KIB)
        assert data_ranges(file) == [(0, 256 * KIB), (768 * KIB, MIB)]
        assert os.fstat(file).st_blocks == 1024


@pytest.mark.parametrize("mode", [0, KEEP_SIZE, ZERO_RANGE])
def test_fallocate_refuses_more_than_there_is(pool, mode):
    with opened(pool.path / "file") as file:
        with fails_with(errno.ENOSPC):
            fallocate(file, mode, 0, TIB)
        assert os.fstat(file).st_size == 0


def test_the_largest_file_keeps_its_holes_in_a_copy(pool):
    last = 2**63 - 2
    with opened(pool.path / "file") as file, opened(pool.path / "copy") as copy:
        os.pwrite(file, b"e", last)
        assert os.copy_file_range(file, copy, 2 * MIB, last + 1 - 2 * MIB, 0) == 2 * MIB
        assert data_ranges(copy) == [(2 * MIB - 4096, 2 * MIB)]
    assert os.stat(pool.remount().path / "file").st_size == last + 1


def test_a_file_that_was_open_and_nameless_in_a_crash_is_freed(pool):
    write_random(pool.path / "file", 8 * MIB, seed=1)
    with opened(pool.path / "file") as file:
        os.unlink(pool.path / "file")
        pool.sync()
        assert pool.status()["used_bytes"] == len(stored(file)) == 8 * MIB
        pool.daemon.kill()
        pool.daemon.wait()
        os.dup2(0, file)  # closing it for real would fail
    pool.kill()
    pool.fsck("-n")
    pool.mount().sync()
    assert (pool.status()["used_bytes"], os.listdir(pool.path)) == (0, [])


def test_a_read_only_mount_writes_nothing(rig):
    pool = rig.create(kind="loop").mount()
    fill(pool.path, seed=1, large=MIB, small_files=2)
    pool.unmount()
    written = [node.bytes_written() for node in pool.nodes]
    assert snapshot(pool.mount("ro").path)
    with fails_with(errno.EROFS):
        (pool.path / "new").touch()
    pool.unmount()
    assert [node.bytes_written() for node in pool.nodes] == written


def test_other_users_need_allow_other(pool, shared_filesystems):
    with acting_as(BOB):
        os.listdir(shared_filesystems[0].path)
        with fails_with(errno.EACCES):
            os.listdir(pool.path)
