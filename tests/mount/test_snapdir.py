"""The directory .snapshots, and what programs make of the files in it."""

import errno
import mmap
import os
import subprocess

from rig import MIB, fails_with, fill, mendfs, opened, require_root, run, wait_until
from snapshots import names, take, without_numbers
from users import ALICE, BOB, acting_as


def output(*command, **options):
    return run(*command, **options).stdout


def test_it_is_found_by_name_and_no_program_wanders_in(rig, pool):
    tree = fill(pool.path, 1, large=MIB, small_files=6)
    walks = ("find", "."), ("du", "-a", "."), ("rsync", "-r", "--list-only", "."), ("ls", "-aR")
    before = [output(*walk, cwd=pool.path) for walk in walks]
    expected = without_numbers(pool.path)
    assert not (pool.path / ".snapshots").exists()

    view = take(pool, "a")
    assert [output(*walk, cwd=pool.path) for walk in walks] == before
    assert without_numbers(view) == expected
    assert not (view / ".snapshots").exists() and not (tree / ".snapshots").exists()
    assert not (view.parent / "b").exists()
    take(pool, "b")
    assert (view.parent / "b").is_dir() and names(pool) == ["a", "b"]
    assert output("find", ".snapshots", "-name", "large", cwd=pool.path).count("\n") == 2
    assert output("sh", "-c", "cd -P tree-1/../.. && pwd -P", cwd=view) == f"{view.parent}\n"
    with os.scandir(view.parent) as entries:
        assert all(entry.inode() == entry.stat().st_ino for entry in entries)


def test_programs_tell_a_file_from_its_older_self(rig, pool):
    tree = fill(pool.path, 1, large=MIB, small_files=6)
    old = take(pool, "a") / tree.name
    run("diff", "-r", old, tree)
    sizes = [line.split()[0] for line in output("du", "-s", old, tree).splitlines()]
    assert len(sizes) == 2 and sizes[0] == sizes[1]

    status = (tree / "large").stat()
    with open(tree / "large", "r+b") as file:
        file.write(b"the same size and time")
    os.utime(tree / "large", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert "large" in output("diff", "-r", old, tree, status=1)

    for copier in "rsync -aHXR {} {}", "tar -c --xattrs {} | tar -x --xattrs -C {}":
        copy = rig.directory("copy")
        run("sh", "-c", copier.format("tree-1 .snapshots/a/tree-1", copy), cwd=pool.path)
        run("diff", "-r", tree, copy / "tree-1")
        run("diff", "-r", old, copy / ".snapshots/a/tree-1")
        assert (copy / ".snapshots/a/tree-1/sparse").stat().st_nlink == 2

    run("cp", "-a", old, pool.path)
    run("diff", "-r", old, tree)


def test_nothing_in_it_can_be_changed(pool):
    (pool.path / "directory").mkdir()
    (pool.path / "file").write_bytes(b"old" * 4096)
    os.setxattr(pool.path / "file", "user.a", b"1")
    view = take(pool, "a")
    expected, file, top = without_numbers(view), view / "file", view.parent

    with opened(file, os.O_WRONLY) as descriptor, opened(pool.path / "file") as live:
        for change in (
            lambda: os.write(descriptor, b"new"),
            lambda: os.posix_fallocate(descriptor, 0, MIB),
            lambda: os.copy_file_range(live, descriptor, 100),
            lambda: file.write_bytes(b""),
            lambda: file.chmod(0o777),
            lambda: os.utime(file),
            lambda: os.setxattr(file, "user.a", b"2"),
            lambda: os.removexattr(file, "user.a"),
            file.unlink,
            (view / "directory").rmdir,
            (view / "new").touch,
            lambda: (view / "new").symlink_to("file"),
            lambda: file.rename(pool.path / "out"),
            lambda: (pool.path / "file").rename(view / "in"),
            lambda: os.link(pool.path / "file", view / "in"),
            (top / "new").mkdir,
            view.rmdir,
            lambda: view.rename(top / "b"),
            lambda: top.chmod(0o700),
            top.rmdir,
            lambda: top.rename(pool.path / "moved"),
            lambda: (pool.path / "directory").rename(top),
        ):
            with fails_with(errno.EROFS):
                change()
    with fails_with(errno.EROFS, errno.EXDEV):
        os.link(file, pool.path / "out")
    assert without_numbers(view) == expected

    with opened(file) as descriptor, mmap.mmap(descriptor, 0) as pages:
        pages[:3] = b"new"
        with fails_with(errno.EROFS, errno.EIO):
            pages.flush()
        wait_until(lambda: pages[:3] == b"old", "the refused page is dropped")
    pool.sync()


def test_permissions_are_those_of_the_time(rig):
    require_root()
    pool = rig.create().mount("allow_other")
    for name, mode in ("was private", 0o600), ("was public", 0o644):
        (pool.path / name).write_text(name)
        (pool.path / name).chmod(mode)
    run("setfacl", "-m", f"u:{BOB}:r", pool.path / "was private")
    view = take(pool, "a")
    run("setfacl", "-b", pool.path / "was private")
    (pool.path / "was private").chmod(0o644)
    (pool.path / "was public").chmod(0o600)

    with acting_as(ALICE):
        assert names(pool) == ["a"] and (view / "was public").read_text() == "was public"
        with fails_with(errno.EACCES):
            (view / "was private").read_text()
    with acting_as(BOB):
        assert (view / "was private").read_text() == "was private"


def test_a_deleted_snapshot_leaves_nothing_in_the_kernel(pool):
    (pool.path / "directory").mkdir()
    (pool.path / "directory/file").write_text("first")
    (pool.path / "directory/link").symlink_to("file")
    view = take(pool, "a")
    (pool.path / "directory/file").write_text("second")

    with opened(view / "directory", os.O_RDONLY) as directory, \
            opened(view / "directory/link", os.O_RDONLY) as file:
        assert os.pread(file, 5, 0) == b"first"
        pool.command("snapshot", "delete", "--name", "a")
        assert not view.exists() and names(pool) == []
        for use in (lambda: os.pread(file, 5, 0), lambda: os.stat(file),
                    lambda: os.listdir(directory), lambda: os.readlink("link", dir_fd=directory)):
            with fails_with(errno.ESTALE, errno.ENOENT, errno.EIO):
                use()
        take(pool, "a")
        assert (view / "directory/file").read_text() == "second"


def test_it_can_be_renamed_or_disabled(pool):
    (pool.path / "file").write_text("old")
    take(pool, "a")
    pool.remount("snapdir=#past")
    assert (pool.path / "#past/a/file").read_text() == "old"
    assert not (pool.path / ".snapshots").exists()
    pool.remount("snapdir=none")
    assert not any((pool.path / name).exists() for name in (".snapshots", "none"))
    assert pool.command("snapshot", "create").stderr == ""
    pool.unmount()
    for name in "a/b", "..", "":
        done = mendfs("mount", "-o", f"snapdir={name}", *pool.nodes, pool.path, status=2)
        assert "snapdir" in done.stderr


def test_a_real_directory_of_that_name_comes_first(pool):
    real = pool.path / ".snapshots"
    subprocess.run("mkdir .snapshots .snapshots/1 && echo mine >.snapshots/1/info", shell=True,
                   check=True, cwd=pool.path)
    assert "-o snapdir" in pool.command("snapshot", "create", "--name", "a").stderr
    (real / "2").mkdir()
    assert names(pool.remount()) == ["1", "2"] and os.listdir(pool.path) == [".snapshots"]

    real.rename(pool.path / "moved")
    assert (real / "a/.snapshots/1/info").read_text() == "mine\n"
    pool.command("snapshot", "rollback", "--name", "a")
    assert names(pool) == ["1"]
    run("rm", "-r", real)
    assert names(pool) == ["a"]
