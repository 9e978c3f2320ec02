"""nbdkit servers on Unix sockets or loopback, which a test can stop, kill and start again."""

import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

from rig import MIB, require_program, wait_until

# Gives nbdkit a listening socket the way systemd does, so that no other test can take its port.
ACTIVATE = """
import os, sys
os.dup2(0, 3)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.execvpe("nbdkit", sys.argv[1:], dict(os.environ, LISTEN_FDS="1", LISTEN_PID=str(os.getpid())))
"""
UNITS = {"bytes": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30}


class Server:
    """Exports an image. As a string it is the export's URI."""

    def __init__(self, rig, *arguments, host=None, image=None, size=64 * MIB):
        require_program("nbdkit")
        self.image = image or rig.image(size)
        self.arguments = arguments
        self.process = self.listener = None
        stem = rig.path("nbd")
        self.socket, self.ready, self.stats, self.log = (
            stem.with_suffix(suffix) for suffix in (".socket", ".pid", ".stats", ".log")
        )
        self.uri = f"nbd+unix:///?socket={self.socket}"
        if host:
            self.listener = socket.create_server((host, 0))
            self.port = self.listener.getsockname()[1]
            self.uri = f"nbd://{host}:{self.port}"

    def __str__(self):
        return self.uri

    def start(self):
        command = ["nbdkit", "--foreground", "--exit-with-parent", "--pidfile", self.ready]
        command += ["--filter=stats", *(a for a in self.arguments if a.startswith("-"))]
        command += [] if self.listener else ["--unix", self.socket]
        command += ["file", self.image, f"statsfile={self.stats}"]
        command += [a for a in self.arguments if not a.startswith("-")]
        if self.listener:
            command = [sys.executable, "-c", ACTIVATE, *command]
        self.ready.unlink(missing_ok=True)
        self.socket.unlink(missing_ok=True)
        with open(self.log, "ab") as log:
            self.process = subprocess.Popen(command, stdin=self.listener, stdout=log, stderr=log)
        wait_until(lambda: self.ready.exists() or self.process.poll() is not None, "nbdkit starts")
        assert self.process.poll() is None, self.log.read_text()
        return self

    def stop(self, how=signal.SIGTERM):
        if self.process:
            self.process.send_signal(how)
            self.process.wait(60)
        self.process = None

    def kill(self):
        self.stop(signal.SIGKILL)

    def close(self):
        self.kill()
        if self.listener:
            self.listener.close()

    def counts(self, command):
        """Stops the server, and returns how many such commands it served, and their bytes."""
        self.stop()
        pattern = rf"^{command}: (\d+) ops, \S+ s, (\S+) (\w+),"
        line = re.search(pattern, self.stats.read_text(), re.M)
        return (int(line[1]), float(line[2]) * UNITS[line[3]]) if line else (0, 0)


def on_host(name):
    """Runs the command that follows under another host name."""
    script = 'hostname "$0" && exec "$@"'
    return ["unshare", "--uts", "sh", "-c", script, name]


def write_key(path, user, key):
    Path(path).write_text(f"{user}:{key * 64}\n")
    return path
