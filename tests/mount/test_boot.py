"""mount(8), fstab, fsck(8), and finding pools on a machine's disks."""

import contextlib
import json
import os
import signal
import subprocess

import pytest
from machine import Machine
from rig import MENDFS, MIB, mendfs, wait_until, write_random


@pytest.fixture
def machine(rig):
    with contextlib.closing(Machine(rig)) as made:
        yield made


def make_pool(rig, machine, name="photos", count=3):
    """Returns the disks and the UUID."""
    disks = rig.nodes(count, "loop", 32 * MIB)
    machine.connect(*disks)
    created = mendfs("create", "--name", name, *disks).stdout
    return disks, created.split(" on ")[0].split()[-1]


def mount(machine, source, options="defaults", **expected):
    """A machine that has just started would wait for the missing disks."""
    options += ",device_wait=0"
    return machine.run("mount", "-tmendfs", "-o", options, source, machine.mountpoint, **expected)


def found_paths(machine):
    """Unmounts, and returns the paths of the nodes that were online."""
    status = machine.run(MENDFS, "status", "--json", machine.mountpoint, status=None).stdout
    machine.run(MENDFS, "unmount", machine.mountpoint)
    return [node["path"] for node in json.loads(status)["nodes"] if node["state"] == "online"]


def add_udev_links(machine, disk):
    lines = machine.run(MENDFS, "list", "--udev", disk).stdout.splitlines()
    properties = dict(line.split("=", 1) for line in lines)
    machine.link(f"/dev/disk/by-uuid/{properties['ID_FS_UUID_ENC']}", disk)
    machine.link(f"/dev/disk/by-uuid/{properties['MENDFS_UUID_CAPITALS']}", disk)
    machine.link(f"/dev/disk/by-label/{properties['ID_FS_LABEL_ENC']}", disk)


def test_a_pool_is_found_however_its_uuid_or_name_is_written(rig, machine):
    disks, uuid = make_pool(rig, machine, "my: photos")
    make_pool(rig, machine, "other", 2)
    for source in (
        f"uuid={uuid}",
        f'Uuid="{uuid.upper()}"',
        f" uuid = '{uuid.replace('-', '')}' ",
        "label=my: photos",
        'label="my: photos"',
        disks[1],
    ):
        mount(machine, source, "ro")
        assert found_paths(machine) == list(map(str, disks)), source

    add_udev_links(machine, disks[2])
    for source in (f"UUID={uuid}", f'UUID="{uuid.upper()}"', "LABEL=my: photos"):
        mount(machine, source, "ro")
        assert found_paths(machine) == list(map(str, disks)), source
    machine.run(MENDFS, "status", f"UUID={uuid}")
    assert "degraded" in machine.run(MENDFS, "status", *disks[1:], status=1).stdout


def test_an_unknown_or_ambiguous_name_is_refused(rig, machine):
    uuids = [make_pool(rig, machine, "same", 2)[1] for _ in range(2)]
    refusal = mount(machine, "label=same", status=1).stderr
    assert all(uuid in refusal for uuid in uuids)
    assert "no block device holds" in mount(machine, "label=Same", status=1).stderr
    assert "is no UUID" in mount(machine, f"uuid={uuids[0]}0", status=2).stderr
    assert "no node is listed" in mount(machine, "::", status=2).stderr
    assert "not there" in mount(machine, "label=absent", "nofail").stderr
    assert "not there" in mount(machine, "/dev/absent1:/dev/absent2", "nofail").stderr
    assert not machine.is_mounted()


def test_a_list_may_hold_names_with_colons_even_of_missing_disks(rig, machine):
    disks, _ = make_pool(rig, machine)
    names = [f"/dev/disk/by-path/pci-0000:00:1f.2-scsi-0:0:{i}:0" for i in range(3)]
    for name, disk in zip(names[:2], disks):
        machine.link(name, disk)
    for source in (":".join(names), ":" + " : ".join(names) + ":", '"' + '":"'.join(names) + '"'):
        assert f"{names[2]} is left out" in mount(machine, source, "ro").stderr
        assert found_paths(machine) == names[:2]


def test_a_list_may_hold_uris_and_relative_paths(rig):
    pool = rig.create(3)
    absent = f"nbd+unix:///a:b?socket={rig.path('absent')}"
    names = [node.name for node in pool.nodes]
    check = mendfs("fsck", f"{names[0]}:{names[1]}:{absent}:./{names[2]}", cwd=rig.root)
    assert f"{absent} is left out" in check.stderr


def test_a_name_typed_inside_one_pool_does_not_mean_that_pool(pool):
    assert "is no UUID" in mendfs("status", "UUID=other", cwd=pool.path, status=2).stderr


def test_fstab_mounts_with_a_disk_missing(rig, machine):
    disks, uuid = make_pool(rig, machine)
    add_udev_links(machine, disks[1])
    options = "defaults,nofail,_netdev,noatime,nosuid,allow_other,x-systemd.device-timeout=5"
    options += ',x-note="a,b",repair_delay="1h",device_wait=200ms'
    machine.fstab.write_text(
        f'UUID="{uuid}" {machine.mountpoint} mendfs {options} 0 2\n'
        f"label=absent {rig.directory('srv')} mendfs nofail,device_wait=0 0 0\n"
        f"label=absent {rig.directory('srv')} mendfs noauto 0 0\n"
    )
    machine.disconnect(disks[0])
    machine.run("/sbin/fsck", "-A", "-a")
    for _ in range(2):
        machine.run("mount", "--all", "--fstab", machine.fstab)

    contents = write_random(machine.inside(machine.mountpoint) / "file", MIB, 1)
    shown = machine.run("findmnt", "-no", "SOURCE,FSTYPE,OPTIONS", machine.mountpoint)
    shown = shown.stdout.split()
    assert shown[:2] == ["mendfs:photos", "fuse.mendfs"] and len(shown) == 3
    assert {"noatime", "nosuid", "allow_other"} <= set(shown[2].split(","))
    shown = machine.run("df", "-B1", "--output=source,fstype,size", machine.mountpoint)
    shown = shown.stdout.split()
    assert shown[-3:-1] == ["mendfs:photos", "fuse.mendfs"] and 16 * MIB < int(shown[-1]) < 64 * MIB

    machine.run("umount", machine.mountpoint)
    machine.run("mount", "--fstab", machine.fstab, machine.mountpoint)
    assert (machine.inside(machine.mountpoint) / "file").read_bytes() == contents
    machine.run("mount", "--fstab", machine.fstab, "-o", "remount,ro", machine.mountpoint)
    shown = machine.run("findmnt", "-no", "OPTIONS", machine.mountpoint).stdout.strip()
    assert {"ro", "noatime", "nosuid", "allow_other"} <= set(shown.split(","))


def test_mount_remounts_a_pool_that_is_not_in_fstab(rig, machine):
    def remount(options):
        machine.run("mount", "-o", f"remount,{options}", machine.mountpoint)
        shown = machine.run("findmnt", "-no", "VFS-OPTIONS", machine.mountpoint).stdout
        return set(shown.strip().split(","))

    disks, _ = make_pool(rig, machine)
    mount(machine, disks[0], "noexec,strictatime,deadline=30s")
    assert remount("ro") == {"ro", "noexec"}
    assert remount("rw,exec,nodev,discard") == {"rw", "nodev"}
    assert remount("noatime") == {"rw", "nodev", "noatime"}
    (machine.inside(machine.mountpoint) / "file").touch()


def test_a_mount_waits_for_disks_that_are_still_appearing(rig, machine):
    disks, uuid = make_pool(rig, machine)
    machine.disconnect(*disks[1:])
    before = disks[0].bytes_read()
    command = "mount", "-tmendfs", "-odevice_wait=60", f"uuid={uuid}", machine.mountpoint
    with subprocess.Popen(machine.command(*command)) as mounting:
        wait_until(lambda: disks[0].bytes_read() > before + 64 * 1024, "it has scanned twice")
        machine.connect(*disks[1:])
    assert mounting.returncode == 0 and len(found_paths(machine)) == 3


def test_unknown_options_need_sloppy_and_fake_mounts_nothing(rig, machine):
    source = ":".join(map(str, rig.create(3).nodes))
    assert "unknown mount option 'colour'" in mount(machine, source, "colour", status=2).stderr
    machine.run("/sbin/mount.mendfs", source, machine.mountpoint, "-o", "colour, ro", "-sfnv")
    assert not machine.is_mounted()


def test_fsck_takes_a_device_a_list_or_a_name(rig, machine):
    disks, uuid = make_pool(rig, machine)
    machine.fstab.touch()
    for source in (disks[0], ":".join(map(str, disks)), f"uuid={uuid}"):
        assert "clean" in machine.run("/sbin/fsck", "-t", "mendfs", "-n", source).stdout

    with open(disks[1], "r+b") as disk:
        disk.write(b"damage")
    for mode, status in (("-n", 4), ("-a", 1), ("-n", 0)):
        machine.run("/sbin/fsck", "-t", "mendfs", mode, disks[0], status=status)


def test_sigterm_commits_and_unmounts(rig, machine):
    pool = rig.create(3)
    mount(machine, ":".join(map(str, pool.nodes)))
    contents = write_random(machine.inside(machine.mountpoint) / "file", MIB, 1)
    [daemon] = machine.daemons()
    os.kill(daemon, signal.SIGTERM)
    wait_until(lambda: not machine.daemons(), "the daemon ends")
    assert not machine.is_mounted()
    assert (pool.mount("ro").path / "file").read_bytes() == contents


def test_list_shows_each_pool_with_its_disks_and_mount_point(rig, machine):
    assert "No pool" in machine.run(MENDFS, "list").stdout
    disks, uuid = make_pool(rig, machine)
    others, other_uuid = make_pool(rig, machine, "other", 2)
    blank = rig.loop(32 * MIB)
    machine.connect(blank)
    machine.disconnect(others[0])
    mount(machine, f"uuid={uuid}")

    pools = json.loads(machine.run(MENDFS, "list", "--json").stdout)["pools"]
    assert {pool.pop("name"): {**pool, "devices": set(pool["devices"])} for pool in pools} == {
        "photos": dict(uuid=uuid, nodes=3, nodes_found=3, devices=set(map(str, disks)),
                       mountpoint=str(machine.mountpoint), encrypted=False),
        "other": dict(uuid=other_uuid, nodes=2, nodes_found=1, devices={str(others[1])},
                      mountpoint=None, encrypted=False),
    }
    text = machine.run(MENDFS, "list").stdout
    assert f"photos  UUID={uuid}\n  3 of 3 nodes found, mounted at {machine.mountpoint}\n" in text
    assert machine.run(MENDFS, "list", "--udev", blank, status=1).stdout == ""
