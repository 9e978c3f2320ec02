import os
import tempfile

import pytest
from rig import Rig

# A sanitizer's finding must not look like one of the program's own exit statuses.
for variable in ("ASAN_OPTIONS", "UBSAN_OPTIONS"):
    os.environ.setdefault(variable, "exitcode=99:halt_on_error=1:print_stacktrace=1")


@pytest.fixture
def rig():
    """Not under /tmp, which is often a tmpfs: that would hide misaligned direct I/O."""
    root = tempfile.mkdtemp(prefix="mendfs-test-", dir=os.environ.get("TMPDIR", "/var/tmp"))
    os.chmod(root, 0o755)
    made = Rig(root)
    yield made
    made.close()


@pytest.fixture
def pool(rig):
    """A mounted 4+2 pool on six directories."""
    return rig.create().mount()
