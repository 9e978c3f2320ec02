"""A strict reader of Prometheus's text format."""

import re
import shutil

from rig import run

LABEL = r'([a-z_]+)="((?:[^"\\\n]|\\["\\n])*)"'


def promtool(*arguments, **options):
    """A second opinion where it is installed. Debian 12 ships it only with the server."""
    if shutil.which("promtool"):
        run("promtool", *arguments, **options)


def parse_metrics(text):
    """Returns each metric's samples, as pairs of labels and a value."""
    promtool("check", "metrics", input=text)
    metrics, lines = {}, text.removesuffix("\n").split("\n")
    while lines:
        name = re.fullmatch(r"# HELP (mendfs_[a-z_]+) \S.*", lines.pop(0))[1]
        assert lines.pop(0) == f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}"
        assert name not in metrics
        samples = metrics[name] = []
        while lines and not lines[0].startswith("#"):
            sample = re.fullmatch(rf"{name}{{(?P<labels>{LABEL}(,{LABEL})*)}} (?P<value>\S+)",
                                  lines.pop(0))
            labels = dict(re.findall(LABEL, sample["labels"]))
            assert labels not in [seen for seen, _ in samples]
            samples.append((labels, float(sample["value"])))
    return metrics
