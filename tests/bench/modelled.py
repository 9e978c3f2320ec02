"""Loop devices that are as slow as hard disks. platter.h has the model."""

import contextlib
import json
import os
import subprocess
import time

from loop import Loop
from rig import REPOSITORY, is_mounted, run, wait_until

DAEMON = os.environ.get("PLATTER_FUSE", REPOSITORY / "build/tests/bench/platter-fuse")
BYTES_PER_SECOND = 150e6


class HardDisks:
    """Blank disks of 2 TiB, which keep what is written to them in memory until they are closed.

    Writes beyond the first `ready_gib` may be slower than the model, though they count the same.
    """

    def __init__(self, path, count, ready_gib=0):
        self.path, self.counters_file = path, path / "counters"
        with contextlib.ExitStack() as undo:
            # In a session of its own, it outlives a ^C for long enough to have its users unmounted.
            daemon = subprocess.Popen([DAEMON, str(count), str(ready_gib), path],
                                      start_new_session=True)
            undo.callback(self._stop, daemon, path)
            wait_until(lambda: is_mounted(path) or daemon.poll(), "the disks appear", 120)
            self.loops = []
            for number in range(count):
                self.loops.append(Loop(path / str(number)))
                undo.callback(self.loops[-1].detach)
            self.close = undo.pop_all().close

    @staticmethod
    def _stop(daemon, path):
        if is_mounted(path):
            run("umount", "--lazy", path)
        with contextlib.suppress(subprocess.TimeoutExpired):
            daemon.wait(10)
        daemon.kill()
        daemon.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def counters(self):
        """A dictionary for each disk."""
        return [json.loads(line) for line in self.counters_file.read_text().splitlines()]

    def reset(self):
        self.counters_file.write_text("0")

    def erase(self):
        (self.path / "erase").write_text("0")

    def total(self, name):
        return sum(disk[name] for disk in self.counters())

    def settle(self, patience=3):
        """Waits for what was read ahead or cached, so that it is counted with what caused it."""
        deadline, before = time.monotonic() + patience, None
        while before != (before := self.counters()) and time.monotonic() < deadline:
            time.sleep(0.1)
