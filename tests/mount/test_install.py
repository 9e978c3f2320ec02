"""What `meson install` gives, and that the help, the manual and the completion agree."""

import os
import re
import shlex

import pytest
from rig import MENDFS, REPOSITORY, mendfs, require_program, run
from terminal import Terminal

COMPLETION = REPOSITORY / "contrib/completion"


@pytest.fixture(scope="module")
def helps():
    commands = re.findall(r"^  (\w+) ", mendfs("--help").stdout.split("Example")[0], re.M)
    assert {"create", "list", "explain"} <= set(commands)
    return {command: mendfs(command, "--help").stdout for command in commands}


def test_an_installed_tree_has_everything_and_its_helpers_work(rig):
    stage, build = rig.directory("stage"), MENDFS.parents[1]
    run("meson", "install", "-C", build, "--no-rebuild", "--destdir", stage)
    [program] = stage.glob("**/bin/mendfs")
    prefix = program.parents[1]
    for path in (
        *(f"share/man/man8/{name}mendfs.8"
          for name in ("", "mkfs.", "mount.", "umount.fuse.", "fsck.")),
        "share/man/man8/mendfs-serve.8",
        "share/bash-completion/completions/mendfs",
        "share/zsh/site-functions/_mendfs",
    ):
        assert (prefix / path).stat().st_size > 200
    assert "OnCalendar=monthly" in (prefix / "lib/systemd/system/mendfs-scrub@.timer").read_text()
    assert "hourly" in (prefix / "lib/systemd/system/mendfs-snapshot@.timer").read_text()
    for path in ("lib/systemd/system/mendfs-scrub@.service", "lib/udev/rules.d/64-mendfs.rules",
                 "lib/systemd/system/mendfs-snapshot@.service",
                 "lib/systemd/system/mendfs-serve.service"):
        assert f"/{program.relative_to(stage)} " in (prefix / path).read_text()

    # Only the plugin looks at the disks.
    assert list(prefix.glob("**/mendfs/nbdkit-mendfs-plugin.so"))
    refused = run(program, "serve", "--socket", rig.path("socket"), f"a={stage}", status=1)
    assert "other files" in refused.stderr

    pool = rig.adopt(rig.nodes(3))
    run(prefix / "sbin/mkfs.mendfs", "--size", "32M", *pool.nodes)
    run(prefix / "sbin/mount.mendfs", ":".join(map(str, pool.nodes)), pool.path, "-o", "defaults")
    (pool.path / "file").write_text("contents")
    run(prefix / "sbin/umount.fuse.mendfs", pool.path)
    assert run(prefix / "sbin/fsck.mendfs", *pool.nodes).stdout.startswith("2 files")


def test_the_version_is_the_projects():
    version = re.search(r"version: '([\d.]+)'", (REPOSITORY / "meson.build").read_text())[1]
    assert mendfs("--version").stdout == f"mendfs {version}\n"


def test_every_command_has_help_with_an_example(helps):
    for command, text in helps.items():
        assert text.startswith(f"Usage: mendfs {command}")
        assert f"mendfs {command}" in text.split("Example:\n")[1]
        assert max(map(len, text.splitlines())) <= 80
        assert mendfs("help", command).stdout == text


def test_the_manual_has_every_command_and_option(helps):
    manual = (REPOSITORY / "docs/man/mendfs.8.scd").read_text()
    plan = manual.split("_PLAN_")[1].split("\n\n")[0]
    for command, text in helps.items():
        section = re.search(rf"^## {command} .*?(?=^#)", manual, re.M | re.S)[0]
        for option in re.findall(r"--[a-z-]+", text):
            assert option in section.replace("PLAN", plan), (command, option)
    for option in re.findall(r"^  -o (?:ro,)?(\w+)", helps["mount"], re.M):
        assert f"*{option}" in manual.split("\n# MOUNT OPTIONS")[1]


@pytest.mark.parametrize(
    "line, expected",
    [
        ("rep", "replace repair"),
        ("status --p", "--prometheus"),
        ("replace --w", "--wait --with"),
        ("repair --method co", "cooperative"),
        ("mount -o noatime,repair_", "noatime,repair_delay= noatime,repair_rate="),
        ("create --code cl", "clay"),
        ("snapshot d", "diff delete"),
        ("serve --t", "--tls-psk"),
        ("snapshot prune --k", "--keep --key-file"),
        ("key re", "remove"),
        ("mount -o k", "keyfile="),
    ],
)
def test_bash_completes(line, expected):
    script = f"""
        source /usr/share/bash-completion/bash_completion
        source {shlex.quote(str(COMPLETION / "mendfs.bash"))}
        COMP_LINE="mendfs {line}" COMP_POINT=${{#COMP_LINE}}
        COMP_WORDS=($COMP_LINE) COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
        _mendfs
        echo "${{COMPREPLY[@]}}"
    """
    environment = dict(os.environ, PATH=f"{MENDFS.parent}:{os.environ['PATH']}")
    assert run("bash", "-c", script, env=environment).stdout.strip() == expected


def test_zsh_completes(rig):
    require_program("zsh")
    lines = {
        "unm": "unmount",
        "snapshot ro": "snapshot rollback",
        "status --pro": "status --prometheus",
        "mount -o ro,repair_d": "mount -o ro,repair_delay=",
    }
    home = rig.directory("home")
    (home / ".zshrc").write_text(
        f"fpath=({shlex.quote(str(COMPLETION))} $fpath); autoload compinit; compinit -uD\n"
        'show() { print -r -- "line $((++shown)): $BUFFER;"; BUFFER= }\n'
        "zle -N show; bindkey '^T' show\n"
        "zle-line-init() { print READY }; zle -N zle-line-init\n"
    )
    path = f"{MENDFS.parent}:{os.environ['PATH']}"

    # In a pipeline of an interactive zsh, LeakSanitizer can wait for ever for the program to stop.
    with Terminal("zsh", "-di", HOME=home, ZDOTDIR=home, PATH=path, TERM="vt100",
                  ASAN_OPTIONS="detect_leaks=0") as terminal:
        terminal.shows("READY")
        for number, (typed, completed) in enumerate(lines.items(), 1):
            terminal.press(f"mendfs {typed}\t\x14")
            assert terminal.shows(f"line {number}: (.*?) ?;")[1] == f"mendfs {completed}"
