"""contrib/demo, as a newcomer runs it."""

import os
import re
import shutil

import pytest
from rig import MENDFS, MIB, REPOSITORY, require_program, require_root, run
from users import become_fuse_user

NOBODY = 65534


def test_the_demo_of_hosts_needs_no_root_and_leaves_nothing(rig):
    require_root()
    require_program("nbdkit")
    home, work, scratch = (rig.directory(name) for name in ("home", "work", "scratch"))
    shutil.copytree(REPOSITORY / "contrib", home / "contrib")
    for name in MENDFS.name, "nbdkit-mendfs-plugin.so":
        shutil.copy(MENDFS.with_name(name), home)
    os.chown(work, NOBODY, NOBODY)

    shown = run(home / "contrib/demo", "--hosts", timeout=300,
                env=os.environ | {"MENDFS": str(home / MENDFS.name), "TMPDIR": str(work)},
                preexec_fn=lambda: become_fuse_user(NOBODY, scratch)).stdout
    print(shown)
    sent = dict(re.findall(r"^(cooperative|decode) +(\d+) bytes$", shown, re.M))

    # Of a stripe's 24 symbols of data, 18 are sent; a decode sends 29 to 33, by the columns lost.
    assert int(sent["cooperative"]) == pytest.approx(48 * MIB * 18 / 24, rel=0.02)
    assert 29 / 18 < int(sent["decode"]) / int(sent["cooperative"]) < 33 / 18
    assert "It is identical." in shown and not any(work.iterdir())
