"""Takes SQLite's plan for every statement in the source, and fails on a scan that is not meant."""

import ast
import re
import sqlite3

import pytest
from rig import REPOSITORY, require_program, run

# The start of a statement, the costly steps that it is meant to have, and why they do no harm.
MEANT = {
    "SELECT 1 FROM suspect": ("scan suspect", "it stops at the first row"),
    "SELECT id, name, coefficients FROM code": ("scan code", "there are at most 24"),
    "SELECT id, code FROM stripe WHERE symbol_bytes = 0": ("scan stripe_open", "few are open"),
    "SELECT node, word, bits FROM slotmap": ("scan slotmap", "a mount reads a bit for each slot"),
    "SELECT count(*), max(slot) FROM (": ("scan (subquery)", "the subquery has a LIMIT"),
}

# fsck is meant to read every table, and to sort some. Nothing else uses the pool meanwhile.
FSCK = {f"fs/check/{name}.c"
        for name in ("audit", "check", "frames", "history", "indexes", "rules")}

ADVICE = """
Each of these takes longer as the pool grows. For each one, either

- give it an index to search. Columns have no type, so comparing one with an INTEGER PRIMARY KEY
  defeats its index: write `extent.stripe = +id`, not `extent.stripe = id`; or
- walk in batches, with a cursor and a LIMIT, and let go of the catalog's lock between them; or
- if it stops at its first row, or its table stays small, add it to MEANT in
  tests/mount/test_query_plans.py, with the steps shown here and the reason.

A step marked "repeated" runs once for each row of another, and is never meant.
"""

LITERAL = r'"(?:[^"\\\n]|\\.)*"'
TOKENS = re.compile(rf"'(?:[^'\\\n]|\\.)+'|((?:{LITERAL}\s*)+)")
VERB = r"(SELECT|INSERT|REPLACE|UPDATE|DELETE|WITH|CREATE|ALTER) "
SCHEMA = ("CREATE", "ALTER")


def statements_in(path):
    """After the preprocessor, since some are put together by macros."""
    text = run("cc", "-E", "-P", "-D_GNU_SOURCE", "-I", REPOSITORY, path).stdout
    for adjacent in filter(None, TOKENS.findall(text)):
        if re.match('"' + VERB, adjacent):
            script = "".join(map(ast.literal_eval, re.findall(LITERAL, adjacent)))
            yield from (" ".join(part.split()) for part in script.split(";") if part.strip())


@pytest.fixture(scope="module")
def statements():
    """Each with the file that it is in."""
    require_program("cc")
    paths = [path for top in ("backend", "fs", "tools") for path in REPOSITORY.glob(f"{top}/**/*.c")
             if re.search('"' + VERB, path.read_text())]
    return {sql: path.relative_to(REPOSITORY) for path in paths for sql in statements_in(path)}


@pytest.fixture(scope="module")
def catalog(statements):
    database = sqlite3.connect(":memory:")
    schema = [sql for sql in statements if sql.startswith(SCHEMA)]
    for sql in sorted(schema, key=lambda sql: not sql.startswith("CREATE TABLE")):
        database.execute(sql)
    return database


def cost_of(detail, takes_all):
    """A short name for a step whose cost grows with a table, or None."""
    if "AUTOMATIC" in detail:
        return "automatic index"
    if "TEMP B-TREE" in detail or re.match("MATERIALIZE|LIST SUBQUERY", detail):
        return "sort"
    if match := re.match(r"SCAN (?!CONSTANT ROW)(\S+)(?: USING .*INDEX (\w+))?", detail):
        return "scan " + re.sub(r"-\d+", "", match[2] or match[1])

    # These keys are no better than none: one node, code or directory may have most of the rows.
    match = re.match(r"SEARCH (\w+) .*\((?:(?:node|code|parent)=\?|rowid[<>]\?)\)", detail)
    return f"range of {match[1]}" if match and takes_all else None


def costly_steps(catalog, sql):
    parameters = max(map(int, re.findall(r"\?(\d+)", sql)), default=0)
    plan = catalog.execute("EXPLAIN QUERY PLAN " + sql, [1] * parameters).fetchall()
    takes_all = "LIMIT" not in sql and re.search(r"^(?!SELECT)|\b(count|sum|total)\(", sql)
    repeated, looping, steps = set(), set(), []

    for step, parent, _, detail in plan:
        is_loop = detail.startswith(("SCAN", "SEARCH"))
        if parent in repeated or detail.startswith("CORRELATED") or (is_loop and parent in looping):
            repeated.add(step)
        if is_loop:
            looping.add(parent)
        if cost := cost_of(detail, takes_all):
            steps.append(f"repeated {cost}" if step in repeated else cost)
    return ", ".join(steps)


def is_meant(path, sql, steps):
    listed = any(sql.startswith(start) and steps == meant for start, (meant, _) in MEANT.items())
    return (listed or str(path) in FSCK) and "repeated" not in steps


def test_no_statement_scans_unless_it_is_meant_to(statements, catalog):
    queries = [sql for sql in statements if not sql.startswith(SCHEMA)]
    assert len(queries) > 80, "the statements are no longer found"
    steps = {sql: costly_steps(catalog, sql) for sql in queries}
    faults = [f"{statements[sql]}: {sql}\n    steps: {steps[sql]}" for sql in queries
              if steps[sql] and not is_meant(statements[sql], sql, steps[sql])]
    if faults:
        pytest.fail("\n".join([*faults, ADVICE]), pytrace=False)


def test_each_listed_statement_exists(statements):
    gone = [start for start in MEANT if not any(sql.startswith(start) for sql in statements)]
    assert not gone, "take these out of MEANT"


@pytest.mark.parametrize("sql, steps", [
    ("SELECT 1 FROM inode WHERE EXISTS (SELECT 1 FROM extent WHERE inode = id)",
     "scan inode, repeated scan extent_by_stripe"),
    ("SELECT 1 FROM inode WHERE EXISTS (SELECT 1 FROM extent WHERE inode = +id)", "scan inode"),
    ("SELECT size FROM inode WHERE id > ?1 ORDER BY size LIMIT 1", "sort"),
    ("UPDATE col SET missing = 1 WHERE node = ?1 AND born >= ?2", "range of col"),
    ("SELECT count(*) FROM stripe WHERE id > ?1", "range of stripe"),
    ("SELECT size FROM inode WHERE id = ?1", ""),
])
def test_costly_steps_are_recognised(catalog, sql, steps):
    assert costly_steps(catalog, sql) == steps
