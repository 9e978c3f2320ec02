"""Rolling a mounted pool back, under programs and a kernel that remember the other state."""

import errno
import mmap
import os
import shutil
import subprocess
import threading

import pytest
from dirty import dirty_pages
from rig import KIB, MENDFS, MIB, fails_with, fill, opened, require_root, routine, run, snapshot
from snapshots import names, take
from users import ALICE, acting_as, become_fuse_user

NOBODY = 65534


def roll_back(pool, name="a"):
    routine("snapshot", "rollback", "--name", name, pool.path)


def test_it_says_what_it_discards_and_needs_force_for_later_snapshots(pool):
    (pool.path / "file").write_text("old")
    take(pool, "a")
    (pool.path / "file").write_text("new")
    later = take(pool, "later")
    for number in range(12):
        (pool.path / str(number)).touch()
    before = snapshot(pool.path)

    refusal = pool.command("snapshot", "rollback", "--name", "a", status=1)
    assert "--force" in refusal.stderr
    for words in "12 added, 0 removed, 1 changed", "and 3 more", "later snapshot later":
        assert words in refusal.stdout
    plan = pool.json("snapshot", "rollback", "--name", "a", "--force", "--dry-run")
    assert (plan["rolled_back"], plan["discards"]["later_snapshots"]) == (False, ["later"])
    assert snapshot(pool.path) == before and (later / "file").read_text() == "new"

    assert pool.json("snapshot", "rollback", "--name", "a", "--force") == plan | {
        "rolled_back": True}
    assert os.listdir(pool.path) == ["file"] and names(pool) == ["a"] and not later.exists()
    pool.kill()
    assert (pool.mount().path / "file").read_text() == "old"


def test_no_name_attribute_or_page_is_stale(pool):
    tree = fill(pool.path, 1, large=MIB, small_files=8)
    expected = snapshot(pool.path)
    take(pool, "a")

    for _ in range(2):
        with open(tree / "large", "r+b") as file:
            file.write(b"new" * 9000)
        os.setxattr(tree / "large", "user.note", b"new")
        os.truncate(tree / "sparse", 5)
        (tree / "a/hard").unlink()
        (tree / "a/small-0").chmod(0o707)
        (tree / "a/small-2").rename(tree / "a/small-4")
        (tree / "soft").unlink()
        (tree / "soft").symlink_to("elsewhere")
        (tree / "a/b").rename(tree / "moved")
        (tree / "a/b").write_text("no directory")
        (tree / "made").mkdir()
        snapshot(pool.path)
        assert not any((tree / name).exists() for name in ("a/hard", "a/small-2"))

        roll_back(pool)
        # By name first, since a listing would refresh the names.
        assert {path: (pool.path / path).lstat().st_ino for path in expected} == {
            path: facts[0][0] for path, facts in expected.items()}
        assert not any((tree / name).exists() for name in ("made", "moved"))
        assert snapshot(pool.path) == expected
    pool.unmount()
    pool.fsck("--data")


def test_access_lists_are_those_of_the_snapshot(rig):
    require_root()
    pool = rig.create().mount("allow_other")
    file = pool.path / "file"
    file.write_text("secret")
    run("setfacl", "-m", f"u:{ALICE}:-,m::r,o::-", file)
    take(pool, "a")
    run("setfacl", "-m", f"u:{ALICE}:r", file)
    with acting_as(ALICE):
        assert file.read_text() == "secret"
    roll_back(pool)
    with acting_as(ALICE), fails_with(errno.EACCES):
        file.read_text()


def test_open_and_mapped_files_follow(pool):
    old = b"o" * 64 * KIB
    for name in "grown", "cut", "mapped", "dirty", "unlinked":
        (pool.path / name).write_bytes(old)
    take(pool, "a")

    appending = os.O_RDWR | os.O_APPEND
    with opened(pool.path / "grown", appending) as grown, \
            opened(pool.path / "cut", appending) as cut, \
            opened(pool.path / "unlinked") as unlinked, opened(pool.path / "made") as made, \
            opened(pool.path / "mapped") as file, mmap.mmap(file, 0) as pages, \
            dirty_pages(pool.path / "dirty", MIB):
        os.write(grown, b"new" * 9000)
        os.ftruncate(cut, 1)
        os.write(made, b"made")
        (pool.path / "unlinked").unlink()
        pages[:3] = b"new"
        roll_back(pool)

        for descriptor in grown, cut:
            os.write(descriptor, b"end")
            assert os.pread(descriptor, MIB, 0) == old + b"end"
        assert pages[:] == old
        pages[:4] = b"anew"
        assert os.fstat(unlinked).st_nlink == 1
        assert (os.fstat(made).st_nlink, os.pread(made, 9, 0)) == (0, b"made")

    pool.remount()
    assert {file.name: file.read_bytes() for file in pool.path.iterdir()} == {
        "grown": old + b"end", "cut": old + b"end", "mapped": b"anew" + old[4:], "dirty": old,
        "unlinked": old}


def test_busy_writers_bring_back_nothing_that_was_discarded(pool):
    (pool.path / "log").write_bytes(b"old")
    (pool.path / "mapped").write_bytes(b"o" * 4 * KIB)
    take(pool, "a")
    done = threading.Event()

    def append():
        while not done.is_set():
            os.write(log, b"+")

    def scribble():
        while not done.wait(0.0001):
            pages[0] = ord("+")

    with opened(pool.path / "log", os.O_WRONLY | os.O_APPEND) as log, \
            opened(pool.path / "mapped") as file, mmap.mmap(file, 0) as pages:
        writers = [threading.Thread(target=write) for write in (append, scribble)]
        for writer in writers:
            writer.start()
        try:
            for _ in range(3):
                os.write(log, b"discarded")
                pages[1:10] = b"discarded"
                roll_back(pool)
        finally:
            done.set()
            for writer in writers:
                writer.join()

    cached = snapshot(pool.path)
    assert snapshot(pool.remount().path) == cached
    assert (pool.path / "log").read_bytes().rstrip(b"+") == b"old"
    assert (pool.path / "mapped").read_bytes()[1:] == b"o" * (4 * KIB - 1)


@pytest.fixture
def sit_in():
    """Starts a program in a directory, and gives the link to its working directory."""
    sitters = []

    def start(directory):
        sitters.append(subprocess.Popen(["sleep", "600"], cwd=directory))
        return f"/proc/{sitters[-1].pid}/cwd"

    yield start
    for sitter in sitters:
        sitter.kill()
        sitter.wait()


def test_working_directories_follow(pool, sit_in):
    for name in "top/stays", "top/moves/below", "top/goes":
        (pool.path / name).mkdir(parents=True)
        (pool.path / name / "file").write_text(name)
    take(pool, "a")

    for _ in range(2):
        (pool.path / "made").mkdir()
        stays, below, goes, made = (sit_in(pool.path / name) for name in (
            "top/stays", "top/moves/below", "top/goes", "made"))
        (pool.path / "top/stays/file").unlink()
        (pool.path / "top/moves").rename(pool.path / "made/moved")
        shutil.rmtree(pool.path / "top/goes")
        roll_back(pool)

        assert os.readlink(below) == str(pool.path / "top/moves/below")
        assert os.readlink(stays) == str(pool.path / "top/stays")
        assert os.listdir(stays) == ["file"]
        assert (pool.path / "top/goes/file").read_text() == "top/goes"
        with fails_with(errno.ENOENT, errno.ESTALE):
            os.mkdir(f"{made}/more")

    revived = sit_in(pool.path / "top/goes")
    (pool.path / "top/goes/more").touch()
    roll_back(pool)
    assert os.listdir(pool.path / "top/goes") == os.listdir(revived) == ["file"]


ROLLED_BACK_BY_A_USER = """
mkdir mnt
./mendfs create --size 32M a b >&2
./mendfs mount a b mnt
trap 'exec 3>&-; ./mendfs unmount mnt' EXIT
echo old >mnt/log
./mendfs snapshot create --name a mnt >&2
exec 3>>mnt/log
echo discarded >&3
./mendfs snapshot rollback --name a mnt >&2
echo end >&3
cat mnt/log
"""


def test_it_needs_no_root(rig):
    require_root()
    home, scratch = rig.directory("home"), rig.directory("scratch")
    shutil.copy(MENDFS, home / "mendfs")
    os.chown(home, NOBODY, NOBODY)
    done = run("sh", "-ec", ROLLED_BACK_BY_A_USER, cwd=home,
               preexec_fn=lambda: become_fuse_user(NOBODY, scratch))
    assert done.stdout == "old\nend\n"
