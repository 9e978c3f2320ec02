"""Applications that keep reading and writing while a test does its worst."""

import contextlib
import os
import random
import threading
import time

from rig import KIB, MIB, opened, wait_until, write_random


def read_uncached(path, offset=0, length=None):
    with opened(path, os.O_RDONLY) as file:
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        return os.pread(file, os.fstat(file).st_size if length is None else length, offset)


class Worker(threading.Thread):
    """Repeats a step until it is stopped or the step fails."""

    def __init__(self, step):
        super().__init__(daemon=True)
        self.step, self.steps, self.error, self.stopping = step, 0, None, False
        self.start()

    def run(self):
        try:
            while not self.stopping:
                self.step()
                self.steps += 1
                time.sleep(0.02)
        except Exception as error:
            self.error = error

    def advance(self, steps):
        goal = self.steps + steps
        wait_until(lambda: self.error or self.steps >= goal, f"{self.step.__name__} goes on", 60)
        if self.error:
            raise self.error


class Load:
    """Within `with`, one thread reads an old file and another changes new ones. Neither may meet
    an error or a wrong byte."""

    def __init__(self, pool, old=8 * MIB, seed=1):
        self.pool, self.rng, self.reader_rng = pool, random.Random(seed), random.Random(seed)
        self.files = {"old": write_random(pool.path / "old", old, seed)}
        pool.sync()

    def read(self):
        offset = self.reader_rng.randrange(len(self.files["old"]))
        expected = self.files["old"][offset:offset + 200 * KIB]
        assert read_uncached(self.pool.path / "old", offset, len(expected)) == expected

    def write(self):
        rng = self.rng
        name = f"new-{rng.randrange(6)}"
        before = self.files.get(name, b"")
        offset = rng.randint(0, min(len(before), 256 * KIB))
        piece = rng.randbytes(rng.choice([100, 5000, 100 * KIB, 300 * KIB]))
        with opened(self.pool.path / name) as file:
            assert os.pwrite(file, piece, offset) == len(piece)
            if rng.random() < 0.3:
                os.fsync(file)
        self.files[name] = before[:offset] + piece + before[offset + len(piece):]
        assert read_uncached(self.pool.path / name) == self.files[name]

    def __enter__(self):
        self.reader, self.writer = Worker(self.read), Worker(self.write)
        self.advance(2)
        return self

    def __exit__(self, kind, *_):
        try:
            if not kind:
                self.advance(2)
        finally:
            for worker in self.reader, self.writer:
                worker.stopping = True
                worker.join(60)
        for worker in self.reader, self.writer:
            if worker.error and not kind:
                raise worker.error

    def advance(self, steps=12):
        self.writer.advance(steps)
        self.reader.advance(1)

    def verify(self):
        for name, contents in self.files.items():
            assert read_uncached(self.pool.path / name) == contents, name

    def verify_without(self, *lost):
        """Ends the test: the pool is clean, and all is there without these of its nodes."""
        pool = self.pool
        pool.unmount()
        assert pool.fsck("--data")["findings"] == []
        pool.mount("ro", [node for i, node in enumerate(pool.nodes) if i not in lost])
        self.verify()


def node_status(pool, node):
    return next(row for row in pool.status()["nodes"] if row["id"] == node)


def await_node(pool, node, *states, timeout=30):
    wait_until(lambda: node_status(pool, node)["state"] in states,
               f"node {node} is {' or '.join(states)}", timeout)


def await_health(pool):
    """Full redundancy, with every node in."""
    def whole():
        status = pool.status()
        return status["state"] == "healthy" and all(
            node["state"] in ("online", "spare") for node in status["nodes"])
    wait_until(whole, "the pool is healthy with all its nodes", 60)


def await_rebuild(pool, columns=1):
    """Until a repair is under way and has done that much."""
    wait_until(lambda: pool.status()["repair"]["done_columns"] >= columns, "the repair has begun")


@contextlib.contextmanager
def writing(directory):
    """Writes and syncs files in the background. Yields those that are done, with their contents."""
    written, errors, stop = {}, [], threading.Event()

    def work():
        try:
            while not stop.wait(0.03):
                path = directory / f"load-{len(written)}"
                contents = random.Random(len(written)).randbytes(100 * KIB)
                with open(path, "wb", buffering=0) as file:
                    file.write(contents)
                    os.fsync(file.fileno())
                written[path] = contents
                if len(written) > 200:
                    stop.wait(0.5)
        except OSError as error:
            errors.append(error)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield written
    finally:
        stop.set()
        thread.join()
    assert not errors


def await_more(written, count=8):
    wanted = len(written) + count
    wait_until(lambda: len(written) >= wanted, "more files are written")
