"""Which operation sets which time, on ext4 too."""

import mmap
import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rig import opened, require, run, wait_until

CLOCK_REALTIME_COARSE = 5
LINUX = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
LONG_AGO = 10**18 + 123456789


def times(path):
    status = os.stat(path)
    return {"a": status.st_atime_ns, "m": status.st_mtime_ns, "c": status.st_ctime_ns}


def changed_by(operation, *paths):
    """For each path, the first letters of the times that moved."""
    before, now = [times(path) for path in paths], time.time_ns()
    wait_until(lambda: time.clock_gettime_ns(CLOCK_REALTIME_COARSE) > now, "the clock ticks")
    operation()
    return ["".join(key for key, value in times(path).items() if value != old[key])
            for path, old in zip(paths, before)]


def test_times_keep_nanoseconds_before_1970_and_after_2038(place):
    for name, value in ("past", -2**30 * 10**9 + 2), ("future", 2**33 * 10**9 + 999999999):
        os.symlink("nothing", name)
        os.utime(name, ns=(value - 1, value), follow_symlinks=False)
        assert (os.lstat(name).st_atime_ns, os.lstat(name).st_mtime_ns) == (value - 1, value)


def test_each_operation_moves_the_times_that_it_should(place):
    os.mkdir("other")
    with opened("file") as file:
        for name, operation, expected in [
            ("write", lambda: os.write(file, b"text"), ["mc", "", ""]),
            ("truncate", lambda: os.truncate("file", 2), ["mc", "", ""]),
            ("same size", lambda: os.ftruncate(file, 2), ["mc", "", ""]),
            ("fallocate", lambda: os.posix_fallocate(file, 0, 9), ["mc", "", ""]),
            ("fsync", lambda: os.fsync(file), ["", "", ""]),
            ("chmod", lambda: os.chmod(file, 0o600), ["c", "", ""]),
            ("chown", lambda: os.chown(file, -1, -1), ["c", "", ""]),
            ("setxattr", lambda: os.setxattr(file, "user.a", b""), ["c", "", ""]),
            ("removexattr", lambda: os.removexattr(file, "user.a"), ["c", "", ""]),
            ("touch", lambda: os.utime(file), ["amc", "", ""]),
            ("link", lambda: os.link("file", "other/link"), ["c", "", "mc"]),
            ("rename", lambda: os.rename("other/link", "link"), ["c", "mc", "mc"]),
            ("create", lambda: os.mknod("other/new"), ["", "", "mc"]),
            ("replace", lambda: os.rename("other/new", "link"), ["c", "mc", "mc"]),
            ("unlink", lambda: os.unlink("file"), ["c", "mc", ""]),
        ]:
            assert changed_by(operation, file, ".", "other") == expected, name


def test_a_time_that_was_set_outlasts_the_flush_of_earlier_writes(place):
    with opened("file") as file:
        os.write(file, bytes(8192))
        with mmap.mmap(file, 8192) as mapped:
            mapped[:4] = b"late"
            os.utime(file, ns=(LONG_AGO, LONG_AGO))
        os.fsync(file)
    assert times("file")["m"] == LONG_AGO
    assert Path("file").read_bytes()[:4] == b"late"


def test_a_write_through_a_mapping_moves_a_time_that_was_set_before(place):
    with opened("file") as file:
        os.write(file, bytes(8192))
        os.utime(file, ns=(LONG_AGO, LONG_AGO))
        with mmap.mmap(file, 8192) as mapped:
            mapped[:3] = b"new"
            mapped.flush()
    assert times("file")["m"] > LONG_AGO


def test_more_programs_than_workers_may_set_times_on_changed_mappings(place):
    def change(name):
        with opened(name) as file:
            os.ftruncate(file, 4096)
            with mmap.mmap(file, 4096) as mapped:
                for byte in range(1, 6):
                    mapped[0] = byte
                    os.utime(file, (byte, byte))
        return Path(name).read_bytes()[0]

    with ThreadPoolExecutor(80) as threads:
        assert list(threads.map(change, map(str, range(80)))) == [5] * 80


def test_relatime_records_only_the_first_read_after_a_change(place):
    file = Path("file")
    file.write_bytes(bytes(8192))
    os.utime(file, ns=(LONG_AGO, LONG_AGO))
    assert changed_by(file.read_bytes, file) == ["a"]
    with opened(file) as descriptor:
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    assert changed_by(file.read_bytes, file) == [""]
    assert changed_by(os.listdir, ".") == ["a"]
    assert changed_by(os.listdir, ".") == [""]


def test_noatime_and_o_noatime_record_no_read(pool):
    file = pool.path / "file"
    file.write_text("text")
    pool.remount()
    with opened(file, os.O_RDONLY | os.O_NOATIME) as descriptor:
        assert changed_by(lambda: os.read(descriptor, 4), file) == [""]
    pool.remount("noatime")
    assert changed_by(lambda: [p.read_bytes() for p in pool.path.iterdir()], file, pool.path) == [
        "", ""]


def test_strictatime_records_reads_of_what_the_kernel_has_cached(pool):
    require(LINUX >= (6, 6), "this needs Linux 6.6")
    file, link = pool.remount("strictatime").path / "file", pool.path / "link"
    file.write_text("text")
    link.symlink_to("file")
    with opened(file, os.O_RDONLY) as reading, opened(file) as writing:
        with mmap.mmap(writing, 4) as memory, mmap.mmap(reading, 4, prot=mmap.PROT_READ) as view:
            memory[:] = b"more"
            assert os.pread(reading, 4, 0) == view[:] == b"more"
        for _ in range(2):
            assert changed_by(lambda: os.pread(reading, 4, 0), file) == ["a"]
    for _ in range(2):
        with opened(file) as descriptor:
            assert changed_by(lambda: os.read(descriptor, 4), file) == ["a"]
        before = os.lstat(link).st_atime_ns
        assert os.readlink(link) == "file" and os.lstat(link).st_atime_ns > before
    with opened(file, os.O_RDONLY | os.O_NOATIME) as descriptor:
        assert changed_by(lambda: os.read(descriptor, 4), file) == [""]


def test_the_time_of_birth_is_the_first_ctime_and_never_moves(place):
    require(LINUX >= (6, 6), "this needs Linux 6.6")
    for make in Path.touch, Path.mkdir, os.mkfifo:
        path = Path(make.__name__)
        make(path)
        first = os.stat(path).st_ctime_ns
        changed_by(lambda: os.utime(path, ns=(LONG_AGO, LONG_AGO)))
        birth, mtime = run("stat", "-c", "%.9W %.9Y", path).stdout.replace(".", "").split()
        assert (int(birth), int(mtime)) == (first, LONG_AGO)
