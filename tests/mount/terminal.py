"""A command on a pseudo-terminal of 24 lines and 80 columns."""

import os
import pty
import re
import subprocess
import termios

from rig import wait_until


class Terminal:
    def __init__(self, *command, **environment):
        self.master, slave = pty.openpty()
        termios.tcsetwinsize(slave, (24, 80))
        os.set_blocking(self.master, False)
        self.process = subprocess.Popen(list(map(str, command)), stdin=slave, stdout=slave,
                                        stderr=slave, env=os.environ | environment,
                                        start_new_session=True)
        self.slave, self.text = slave, ""

    def press(self, keys):
        os.write(self.master, keys.encode())

    def shows(self, pattern):
        def found():
            try:
                self.text += os.read(self.master, 1 << 16).decode(errors="replace")
            except BlockingIOError:
                pass
            return re.search(pattern, self.text)
        return wait_until(found, f"the terminal shows {pattern}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait(60)
        os.close(self.master)
        os.close(self.slave)
