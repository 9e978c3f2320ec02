"""Links, special files, renames, listings and handles. Each test runs on ext4 too."""

import ctypes
import errno
import os
import socket
import stat
from pathlib import Path

from rig import fails_with, opened
from users import call

AT_FDCWD = -100
NOREPLACE, EXCHANGE = 1, 2


def rename(old, new, flags):
    call("renameat2", AT_FDCWD, old.encode(), AT_FDCWD, new.encode(), flags)


def links(*paths):
    return [os.stat(path).st_nlink for path in paths]


def test_hard_links_share_one_inode_until_the_last_goes(place):
    Path("a").write_text("shared")
    os.link("a", "b")
    assert os.path.samefile("a", "b") and links("a") == [2]
    os.rename("a", "b")
    assert links("a", "b") == [2, 2]
    os.unlink("a")
    assert Path("b").read_text() == "shared" and links("b") == [1]
    with fails_with(errno.EPERM):
        os.link(".", "directory")


def test_a_symbolic_link_keeps_any_target(place):
    for name, target in ("bytes", b"\xff/../\n\x01//"), ("long", b"t/" * 2047 + b"t"):
        os.symlink(target, name)
        assert os.readlink(name.encode()) == target
        assert os.lstat(name).st_size == len(target)
    with fails_with(errno.ENAMETOOLONG):
        os.symlink(b"t" * 4096, "longer")


def test_devices_fifos_and_sockets_work(place):
    os.mknod("zero", stat.S_IFCHR | 0o666, os.makedev(1, 5))
    os.mknod("disk", stat.S_IFBLK, os.makedev(4095, 2**20 - 1))
    os.mkfifo("fifo")
    assert os.stat("disk").st_rdev == os.makedev(4095, 2**20 - 1)
    with opened("zero") as zero, opened("fifo") as fifo:
        os.write(fifo, os.read(zero, 3))
        assert os.read(fifo, 9) == bytes(3)
    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
        server.bind("socket")
        server.listen()
        client.connect("socket")
    assert Path("socket").is_socket()


def test_names_are_any_bytes_up_to_255(place):
    names = {bytes([byte]) * 3 for byte in range(1, 256) if byte != ord("/")}
    names |= {b"n" * 255, b"1", b"1.0", b"01", b"'; DROP TABLE entry; --"}
    for name in names:
        os.mknod(name)
    assert set(os.listdir(b".")) == names
    for operation in os.stat, os.mkdir, os.unlink, lambda name: os.rename("1", name):
        with fails_with(errno.ENAMETOOLONG):
            operation("n" * 256)


def test_directories_count_their_subdirectories(place):
    for path in "a", "a/x", "a/y", "b", "b/z":
        os.mkdir(path)
    os.rename("a/x", "b/x")
    assert links(".", "a", "b") == [4, 3, 4]
    os.rename("a/y", "b/z")
    assert links("a", "b") == [2, 4]
    os.mknod("a/file")
    rename("a/file", "b/z", EXCHANGE)
    assert links("a", "b") == [3, 3]
    assert os.path.samefile("a/file/..", "a")


def test_rename_and_removal_refuse_what_posix_forbids(place):
    os.makedirs("full/inner")
    os.mkdir("empty")
    os.mknod("file")
    for number, operation, *paths in [
        (errno.ENOTEMPTY, os.rename, "empty", "full"), (errno.EISDIR, os.rename, "file", "empty"),
        (errno.ENOTDIR, os.rename, "empty", "file"), (errno.EINVAL, os.rename, "full", "full/a"),
        (errno.ENOTEMPTY, os.rmdir, "full"), (errno.ENOTDIR, os.rmdir, "file"),
        (errno.EISDIR, os.unlink, "empty"), (errno.EEXIST, os.link, "file", "empty"),
    ]:
        with fails_with(number):
            operation(*paths)


def test_rename_takes_noreplace_and_exchange(place):
    Path("a").write_text("first")
    Path("b").write_text("second")
    for number, target, flags in (errno.EEXIST, "b", NOREPLACE), (errno.ENOENT, "c", EXCHANGE):
        with fails_with(number):
            rename("a", target, flags)
    rename("a", "b", EXCHANGE)
    rename("b", "c", NOREPLACE)
    assert {p.name: p.read_text() for p in place.iterdir()} == {"a": "second", "c": "first"}


def test_an_open_file_outlives_its_name(place):
    for name in "unlinked", "replaced":
        Path(name).write_text(name)
    with opened("unlinked") as unlinked, opened("replaced") as replaced, opened("new") as new:
        os.write(new, b"created!")
        os.unlink("unlinked")
        os.rename("new", "replaced")
        os.unlink("replaced")
        assert os.listdir() == []
        os.statvfs(".")  # finishes any deletions
        for file, text in (unlinked, b"unlinked"), (replaced, b"replaced"), (new, b"created!"):
            os.pwrite(file, b" still", 8)
            os.fchmod(file, 0o600)
            os.fsync(file)
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
            assert (os.pread(file, 99, 0), os.fstat(file).st_nlink) == (text + b" still", 0)


def test_a_removed_directory_takes_no_new_names(place):
    os.mkdir("gone")
    with opened("gone", os.O_RDONLY) as gone:
        os.rmdir("gone")
        assert (os.listdir(gone), os.fstat(gone).st_nlink) == ([], 0)
        with fails_with(errno.ENOENT):
            os.mkdir("child", dir_fd=gone)


def make_names(count):
    names = [f"{i:0200}" for i in range(count)]
    for name in names:
        os.mknod(name)
    return names


def test_a_listing_has_each_lasting_name_once_while_others_come_and_go(place):
    names = make_names(900)
    lasting, doomed, seen = names[::2], names[1::2], []
    for entry in os.scandir():
        seen.append(entry.name)
        if doomed:
            os.unlink(doomed.pop(len(doomed) // 2))
            os.mknod(f"new-{len(seen)}")
    assert len(seen) == len(set(seen))
    assert set(lasting) <= set(seen)


def test_a_listing_ends_although_each_name_is_renamed_and_back(place):
    names, seen = make_names(500), []
    for entry in os.scandir():
        os.rename(entry.name, "aside")
        os.rename("aside", entry.name)
        seen.append(entry.name)
        assert len(seen) <= len(names)
    assert sorted(seen) == names


def test_a_listing_gives_the_inode_and_type_that_stat_does(place):
    os.mkdir("directory")
    os.symlink("directory", "link")
    os.mknod("file")
    found = {e.name: (e.inode(), e.is_dir(follow_symlinks=False), e.is_symlink())
             for e in os.scandir()}
    assert found == {name: (os.lstat(name).st_ino, name == "directory", name == "link")
                     for name in ("directory", "link", "file")}


def handle_of(path):
    handle = ctypes.create_string_buffer((128).to_bytes(4, "little"), 136)
    call("name_to_handle_at", AT_FDCWD, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0)
    return handle


def test_file_handles_for_nfs_outlast_a_remount_but_not_their_file(shared_filesystems):
    pool, _ = shared_filesystems
    deep = pool.path / "exported" / "a" / "b"
    deep.mkdir(parents=True)
    (deep / "file").write_text("by handle")
    (deep / "gone").touch()
    directory, file, gone = map(handle_of, (deep, deep / "file", deep / "gone"))
    (deep / "gone").unlink()
    pool.remount("allow_other")
    (pool.path / "exported" / "newer").touch()

    with opened(pool.path, os.O_RDONLY) as root:
        with open(call("open_by_handle_at", root, file, os.O_RDONLY)) as found:
            assert found.read() == "by handle"
        found = call("open_by_handle_at", root, directory, os.O_RDONLY)
        path = os.readlink(f"/proc/self/fd/{found}")
        os.close(found)
        assert path == str(deep)
        with fails_with(errno.ESTALE):
            call("open_by_handle_at", root, gone, os.O_RDONLY)
