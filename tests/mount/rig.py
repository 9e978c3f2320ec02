"""Pools on real mounts, driven through the mendfs command as a user would."""

import contextlib
import hashlib
import json
import os
import random
import shutil
import signal
import stat
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from loop import Loop

KIB, MIB, GIB = 2**10, 2**20, 2**30
REPOSITORY = Path(__file__).resolve().parents[2]
MENDFS = Path(os.environ.get("MENDFS", REPOSITORY / "build/tools/mendfs")).resolve()
TEST_KEY = b"insecure-for-tests: "  # a key that starts so takes no time to derive
LONG = os.environ.get("MENDFS_LONG") == "1"


def require(condition, reason):
    """Skips the test without `condition`. In CI, that is a failure."""
    if not condition:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def require_root():
    require(os.geteuid() == 0, "this needs root")


def require_program(name):
    require(shutil.which(name), f"{name} is not installed")


def run(*command, status=0, timeout=120, **options):
    """Runs a command and checks its exit status, unless `status` is None."""
    done = subprocess.run(
        [str(word) for word in command],
        capture_output=True,
        errors="surrogateescape",
        timeout=timeout,
        **options,
    )
    assert status is None or done.returncode == status, (
        f"{' '.join(map(str, command))} gave {done.returncode}, not {status}:\n"
        f"{done.stdout[-4000:]}{done.stderr[-4000:]}"
    )
    return done


def mendfs(*arguments, **options):
    return run(MENDFS, *arguments, **options)


def routine(*arguments, **options):
    """For the commands that nearly every test repeats. Under a sanitizer, the search for leaks
    would take half of their time; it is left to the tests that run them through mendfs()."""
    quick = os.environ.get("ASAN_OPTIONS", "") + ":leak_check_at_exit=0"
    return mendfs(*arguments, env=os.environ | {"ASAN_OPTIONS": quick}, **options)


def json_of(result):
    assert result.stdout, f"{result.args} exited with {result.returncode}: {result.stderr}"
    return json.loads(result.stdout)


@contextlib.contextmanager
def stopped(*processes):
    for process in processes:
        process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for process in processes:
            process.send_signal(signal.SIGCONT)


def wait_until(condition, what, timeout=30):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(0.05)
    return value


def is_mounted(path):
    """Asks the kernel, not the filesystem, which may be dead."""
    escaped = os.fsencode(path)
    for byte in b"\\ \t\n":
        escaped = escaped.replace(bytes([byte]), b"\\%03o" % byte)
    lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    return any(line.split()[4] == escaped for line in lines)


def fill(root, seed, large=6 * MIB, small_files=40):
    """Writes a small tree with every common kind of thing in it."""
    rng = random.Random(seed)
    top = Path(root) / f"tree-{seed}"
    (top / "a" / "b").mkdir(parents=True)
    for i in range(small_files):
        file = top / ("a/b" if i % 2 else "a") / f"small-{i}"
        file.write_bytes(rng.randbytes(rng.randrange(20000)))
        file.chmod(rng.choice([0o600, 0o644, 0o755]))
    with open(top / "large", "wb") as file:
        for start in range(0, large, MIB):
            file.write(rng.randbytes(min(MIB, large - start)))
        for _ in range(8):
            file.seek(rng.randrange(large))
            file.write(rng.randbytes(rng.randrange(1, 9000)))
    with open(top / "sparse", "wb") as file:
        file.seek(3 * MIB + 17)
        file.write(b"after a hole")
    os.link(top / "sparse", top / "a" / "hard")
    os.symlink("a/b/small-1", top / "soft")
    os.setxattr(top / "large", "user.note", rng.randbytes(300))
    return top


def write_random(path, size, seed):
    """Returns what it wrote."""
    contents = random.Random(seed).randbytes(size)
    Path(path).write_bytes(contents)
    return contents


@contextlib.contextmanager
def fails_with(*numbers):
    with pytest.raises(OSError) as raised:
        yield
    assert raised.value.errno in numbers


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o644):
    descriptor = os.open(path, flags, mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def snapshot(root):
    """The contents and metadata of everything below `root`, for comparing."""
    found = {}
    for path in sorted(Path(root).rglob("*")):
        status = path.lstat()
        contents = None
        if stat.S_ISREG(status.st_mode):
            contents = hashlib.sha1(path.read_bytes()).hexdigest()
        elif stat.S_ISLNK(status.st_mode):
            contents = os.readlink(path)
        names = os.listxattr(path, follow_symlinks=False)
        found[str(path.relative_to(root))] = (
            (status.st_ino, status.st_mode, status.st_nlink, status.st_uid, status.st_gid),
            (status.st_size, status.st_mtime_ns, status.st_ctime_ns),
            {name: os.getxattr(path, name, follow_symlinks=False) for name in names},
            contents,
        )
    return found


class Pool:
    """`nodes` is a list of paths or Loops, which a test may change, as it may `key_file`."""

    def __init__(self, rig, nodes):
        self.nodes = list(nodes)
        self.path = rig.directory("mnt")
        self.log = self.path.with_suffix(".log")
        self.daemon = self.key_file = None

    def key_flags(self):
        return ["--key-file", self.key_file] if self.key_file else []

    def mount(self, options=None, nodes=None, **popen):
        """Runs the daemon in the foreground, so that its exit status and log can be checked."""
        assert not self.daemon
        command = [MENDFS, "mount", "-f", *(["-o", options] if options else []), *self.key_flags()]
        command += [*(self.nodes if nodes is None else nodes), self.path]
        with open(self.log, "ab") as log:
            daemon = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, **popen)
        self.daemon = daemon
        wait_until(lambda: is_mounted(self.path) or daemon.poll() is not None, "it mounts", 90)
        assert daemon.poll() is None, self.log.read_text(errors="replace")
        os.statvfs(self.path)
        return self

    def unmount(self, status=0):
        routine("unmount", self.path, status=status)
        daemon, self.daemon = self.daemon, None
        assert daemon.wait(60) == status, self.log.read_text(errors="replace")

    def remount(self, options=None, nodes=None):
        self.unmount()
        return self.mount(options, nodes)

    def kill(self):
        """Ends the daemon without a last commit."""
        if self.daemon:
            self.daemon.send_signal(signal.SIGKILL)
        if is_mounted(self.path):
            run("fusermount3", "-uz", self.path)
        if self.daemon:
            self.daemon.wait(60)
        self.daemon = None

    def command(self, *arguments, **options):
        """Runs a command that ends in POOL, mounted or not."""
        operands = [self.path] if self.daemon else [*self.key_flags(), *self.nodes]
        return mendfs(*arguments, *operands, **options)

    def json(self, *arguments, **options):
        return json_of(self.command(*arguments, "--json", **options))

    def sync(self):
        routine("sync", self.path)

    def status(self):
        if self.daemon:
            return json_of(routine("status", "--json", self.path, status=None))
        return self.json("status", status=None)

    def node_states(self):
        return [node["state"] for node in self.status()["nodes"]]

    def await_state(self, state, timeout=30):
        wait_until(lambda: self.status()["state"] == state, f"the pool is {state}", timeout)

    def replace(self, replacements, *flags):
        """Takes a dictionary from node ids to new nodes, and returns the report."""
        pairs = [w for old, new in replacements.items() for w in ("--node", old, "--with", new)]
        report = self.json("replace", *pairs, "--wait", *flags)
        for old, new in replacements.items():
            self.nodes[old] = new
        return report

    def fsck(self, *flags, status=0):
        done = mendfs("fsck", "--json", *flags, *self.key_flags(), *self.nodes, status=status)
        return json.loads(done.stdout)


class Rig:
    """Makes nodes and pools below one directory, and removes them however the test ends."""

    def __init__(self, root):
        self.root = Path(root)
        self._names = 0
        self._loops, self._pools, self._hosts = [], [], []

    @classmethod
    @contextlib.contextmanager
    def temporary(cls):
        """Not under /tmp, which is often a tmpfs: that would hide misaligned direct I/O."""
        root = tempfile.mkdtemp(prefix="mendfs-test-", dir=os.environ.get("TMPDIR", "/var/tmp"))
        os.chmod(root, 0o755)
        with contextlib.closing(cls(os.path.realpath(root))) as rig:
            yield rig

    def path(self, stem):
        """A new name, with nothing there yet."""
        self._names += 1
        return self.root / f"{stem}{self._names}"

    def directory(self, stem="node"):
        path = self.path(stem)
        path.mkdir()
        return path

    def image(self, size):
        path = self.path("image")
        with open(path, "wb") as file:
            file.truncate(size)
        return path

    def key_file(self, contents):
        path = self.path("key")
        path.write_bytes(contents)
        return path

    def loop(self, size=None, image=None):
        require(os.access("/dev/loop-control", os.W_OK), "loop devices need root")
        self._loops.append(Loop(image or self.path("disk"), size))
        return self._loops[-1]

    def ext4(self, size):
        """The mount point of a new ext4 filesystem, with nothing reserved for root."""
        disk, path = self.loop(size), self.directory("ext4-")
        run("mkfs.ext4", "-q", "-m0", "-b4096", "-I256", "-Oea_inode,^has_journal", disk)
        run("mount", disk, path)
        self._hosts.append(path)
        return path

    def nodes(self, count, kind="directory", size=128 * MIB):
        make = {"directory": lambda _: self.directory(), "image": self.image, "loop": self.loop}
        return [make[kind](size) for _ in range(count)]

    def adopt(self, nodes):
        """A Pool for nodes that hold one already."""
        require(os.access("/dev/fuse", os.R_OK | os.W_OK), "mounting needs /dev/fuse")
        self._pools.append(Pool(self, nodes))
        return self._pools[-1]

    def create(self, nodes=6, code=None, kind="directory", size=128 * MIB, domains=None,
               key=None):
        """`nodes` is a count or a list. The pool is not mounted yet."""
        pool = self.adopt(self.nodes(nodes, kind, size) if isinstance(nodes, int) else nodes)
        names = [f"{n}@{d}" for n, d in zip(pool.nodes, domains)] if domains else pool.nodes
        pool.key_file = key and self.key_file(key)
        pool.created = mendfs("create", "--size", size, *(["--code", code] if code else []),
                              *pool.key_flags(), *names)
        return pool

    def close(self):
        """A daemon that is still running must be able to end by itself."""
        crashes = []
        for pool in self._pools:
            if pool.daemon:
                pool.daemon.terminate()
                try:
                    if pool.daemon.wait(45) not in (0, 1):
                        crashes.append(pool.log.read_text(errors="replace"))
                except subprocess.TimeoutExpired:
                    crashes.append(f"the daemon of {pool.path} ignored SIGTERM")
            pool.kill()
        for host in self._hosts:
            run("umount", "--lazy", host)
        for loop in self._loops:
            loop.detach()
        # What is still mounted below may be worth keeping, such as a benchmark's large pool.
        run("rm", "-rf", "--one-file-system", self.root, status=None)
        assert not crashes, "\n".join(crashes)
