import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from rig import LONG, Rig, require_root, snapshot
from servers import Server

# A sanitizer's finding must not look like one of the program's own exit statuses.
for variable in ("ASAN_OPTIONS", "UBSAN_OPTIONS"):
    os.environ.setdefault(variable, "exitcode=99:halt_on_error=1:print_stacktrace=1")


def pytest_collection_modifyitems(config, items):
    """Not as skips: a skip means that the machine lacks something, and fails in CI."""
    if not LONG:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("long")])
        items[:] = [item for item in items if not item.get_closest_marker("long")]


@pytest.fixture
def rig():
    with Rig.temporary() as made:
        yield made


@pytest.fixture
def pool(rig):
    """A mounted 4+2 pool on six directories."""
    return rig.create().mount()


@pytest.fixture
def serve(rig):
    """Starts an NBD server, which ends with the test."""
    with contextlib.ExitStack() as stack:
        def start(*arguments, **options):
            server = Server(rig, *arguments, **options)
            return stack.enter_context(contextlib.closing(server)).start()

        yield start


@pytest.fixture(scope="session")
def shared_filesystems():
    """A pool and an ext4 filesystem that every user may enter."""
    require_root()
    with Rig.temporary() as rig:
        yield rig.create().mount("allow_other"), rig.ext4(128 * 2**20)


@pytest.fixture(params=["mendfs", "ext4"])
def place(request, shared_filesystems):
    """An empty working directory. Passing on ext4 too shows that a test expects the right thing."""
    pool, ext4 = shared_filesystems
    path = Path(tempfile.mkdtemp(dir=pool.path if request.param == "mendfs" else ext4))
    path.chmod(0o777)
    umask = os.umask(0o022)
    with contextlib.chdir(path):
        yield path
    os.umask(umask)

    # The kernel may have answered from its caches, so ask the pool as well.
    if request.param == "mendfs":
        seen = snapshot(path)
        pool.remount("allow_other")
        assert snapshot(path) == seen
    shutil.rmtree(path)
