"""The rig, which the benchmarks use too, removes only what is its own."""

import shutil

from rig import Rig, require_root, run


def test_closing_spares_a_filesystem_that_is_still_mounted():
    require_root()
    with Rig.temporary() as rig:
        host, own = rig.directory("host"), rig.image(1)
        run("mount", "-t", "tmpfs", "kept", host)
        (host / "pool").write_text("kept")
    try:
        assert (host / "pool").exists() and not own.exists()
    finally:
        run("umount", host)
        shutil.rmtree(rig.root)
