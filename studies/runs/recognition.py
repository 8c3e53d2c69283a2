"""Knowing cochannel's files by their content, where no manifest has their digests.

That is so in folders of format 1, and for files that were being written when a run was killed.
"""

import base64
import json
import re
import tomllib
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from .manifest import is_plain_file

FileTest: TypeAlias = Callable[[Path], bool]

SECTIONS = {"problem", "channel", "method", "schedule", "stop", "link", "engine", "record"}
LONGEST_LINE_BYTES = 10**6
_STRINGS = re.compile(r'"(?:[^"\\\n]|\\.)*"')
# It finds a figure on a report's page: its PNG in base64, and then its name.
_FIGURE = re.compile(r'base64,([^"]*)">\s*<figcaption>([^/<]+)\.pdf, ')


def has_comments(path: Path) -> bool:
    """Whether a TOML file has a `#` outside its strings. Only a researcher writes one."""
    return "#" in _STRINGS.sub("", path.read_text("utf-8", "replace"))


def _has_first_line(pattern: str) -> FileTest:
    """A test that the whole first line matches this regular expression."""

    def test(path: Path) -> bool:
        with open(path, "rb") as file:
            line = file.readline(LONGEST_LINE_BYTES).rstrip(b"\n")
        return re.fullmatch(pattern.encode(), line) is not None

    return test


def _has_arrays(*names: str) -> FileTest:
    """A test that an npz file has these arrays, and one called "format"."""

    def test(path: Path) -> bool:
        with zipfile.ZipFile(path) as archive:
            return {f"{name}.npy" for name in ("format", *names)} <= set(archive.namelist())

    return test


def _has_keys(parse: Callable[[str], object], *keys: str) -> FileTest:
    """A test that the parsed file is a table with these keys, and with "format"."""

    def test(path: Path) -> bool:
        content = parse(path.read_text("utf-8"))
        return isinstance(content, dict) and {"format", *keys} <= set(content)

    return test


def _has_numbered_rows(heading_pattern: str) -> FileTest:
    """A test for a CSV file with this heading, whose rows are whole and numbered from 0."""
    has_heading = _has_first_line(heading_pattern)

    def test(path: Path) -> bool:
        if not has_heading(path):
            return False
        with open(path, "rb") as file:
            commas = file.readline().count(b",")
            return all(
                line.startswith(b"%d," % row) and line.count(b",") == commas
                for row, line in enumerate(file)
            )

    return test


_TESTS = {
    "scenario.toml": _has_keys(tomllib.loads, "seed", "trial", *SECTIONS),
    "summary.json": _has_keys(json.loads, "outcome", "signaling", "versions"),
    "rounds.csv": _has_numbered_rows(r"round,utility,updates,price_messages,.*"),
    "users.csv": _has_numbered_rows(r"(user,rate,updates,messages_sent,.*,fate)?"),
    "solution.npz": _has_arrays(),
    "timeline.npz": _has_arrays("events"),
    "events.npz": _has_arrays("events", "groups"),
    "arrays.npz": _has_arrays(),
    "inputs.npz": _has_arrays("channel"),
    "study.toml": _has_keys(tomllib.loads, "sweep"),
    "inputs.sha256": _has_first_line(r"[0-9a-f]{64}"),
    "trials.jsonl": _has_first_line(r'(\[\d+, \d+, \{"outcome.*|\[[\d, {"a-z]*)?'),
    "trials.csv": _has_first_line(r"(.*,)?trial(,outcome,.*|,warnings)?"),
    "summary.csv": _has_first_line(r"(.*,)?trials,failed,converged(,.*)?"),
    "rates.csv": _has_first_line(r"(.*,)?trial,receiver,rate"),
    "curves.csv": _has_first_line(r"(.*,)?round,bits_mean,bits_low,.*"),
    "table.csv": _has_first_line(r"(.*,)?Converged(,Failed)?"),
    "table.tex": _has_first_line(
        r"% Means ± \d+% confidence intervals, over \d+ trials a setting\."
    ),
}


def recognised(path: Path) -> bool:
    """Whether the file looks as cochannel's file of that name does."""
    try:
        return path.name in _TESTS and is_plain_file(path) and _TESTS[path.name](path)
    except (OSError, ValueError, RecursionError, zipfile.BadZipFile):
        return False


def report_files(folder: Path) -> set[str]:
    """The files of a report of format 1, whose page names each figure and holds a copy of it."""
    page = folder / "report.html"
    text = page.read_text("utf-8", "replace") if is_plain_file(page) else ""
    is_report = text.startswith("<!doctype html>") and '<div class="figures">' in text
    if not is_report:
        return set()
    names = {page.name}
    names.update(name for name in ("table.csv", "table.tex") if recognised(folder / name))
    for embedded, name in _FIGURE.findall(text):
        png = folder / f"{name}.png"
        pdf = folder / f"{name}.pdf"
        if is_plain_file(png) and base64.b64encode(png.read_bytes()).decode() == embedded:
            names.add(png.name)
            if is_plain_file(pdf) and b"Matplotlib" in pdf.read_bytes():
                names.add(pdf.name)
    return names
