"""Knowing the product's files by their content, where no manifest vouches for them.

That is so in folders of format 1, and for files that were being written when a run was killed.
"""

import base64
import json
import re
import tomllib
import zipfile
from collections.abc import Callable
from pathlib import Path

from .manifest import is_plain_file

SECTIONS = {"problem", "channel", "method", "schedule", "stop", "link", "engine", "record"}
_STRINGS = re.compile(r'"(?:[^"\\\n]|\\.)*"')
_FIGURE = re.compile(r'base64,([^"]*)">\s*<figcaption>([^/<]+)\.pdf, ')


def has_comments(path: Path) -> bool:
    return "#" in _STRINGS.sub("", path.read_text("utf-8", "replace"))


def _first_line(pattern: str) -> Callable[[Path], bool]:
    def matches(path: Path) -> bool:
        with open(path, "rb") as file:
            return re.fullmatch(pattern.encode(), file.readline(10**6).rstrip(b"\n")) is not None

    return matches


def _arrays(*names: str) -> Callable[[Path], bool]:
    def holds(path: Path) -> bool:
        with zipfile.ZipFile(path) as archive:
            return {f"{name}.npy" for name in ("format", *names)} <= set(archive.namelist())

    return holds


def _keys(parse: Callable[[str], object], *keys: str) -> Callable[[Path], bool]:
    def holds(path: Path) -> bool:
        content = parse(path.read_text("utf-8"))
        return isinstance(content, dict) and {"format", *keys} <= set(content)

    return holds


def _numbered(pattern: str) -> Callable[[Path], bool]:
    """A table whose rows are whole, and count from 0 in their first column."""

    def matches(path: Path) -> bool:
        if not _first_line(pattern)(path):
            return False
        with open(path, "rb") as file:
            commas = file.readline().count(b",")
            return all(
                line.startswith(b"%d," % row) and line.count(b",") == commas
                for row, line in enumerate(file)
            )

    return matches


_TESTS = {
    "scenario.toml": _keys(tomllib.loads, "seed", "trial", *SECTIONS),
    "summary.json": _keys(json.loads, "outcome", "signaling", "versions"),
    "rounds.csv": _numbered(r"round,utility,updates,price_messages,.*"),
    "users.csv": _numbered(r"(user,rate,updates,messages_sent,.*,fate)?"),
    "solution.npz": _arrays(),
    "timeline.npz": _arrays("events"),
    "events.npz": _arrays("events", "groups"),
    "arrays.npz": _arrays(),
    "inputs.npz": _arrays("channel"),
    "study.toml": _keys(tomllib.loads, "sweep"),
    "inputs.sha256": _first_line(r"[0-9a-f]{64}"),
    "trials.jsonl": _first_line(r'(\[\d+, \d+, \{"outcome.*|\[[\d, {"a-z]*)?'),
    "trials.csv": _first_line(r"(.*,)?trial(,outcome,.*|,warnings)?"),
    "summary.csv": _first_line(r"(.*,)?trials,failed,converged(,.*)?"),
    "rates.csv": _first_line(r"(.*,)?trial,receiver,rate"),
    "curves.csv": _first_line(r"(.*,)?round,bits_mean,bits_low,.*"),
    "table.csv": _first_line(r"(.*,)?Converged(,Failed)?"),
    "table.tex": _first_line(r"% Means ± \d+% confidence intervals, over \d+ trials a setting\."),
}


def recognised(path: Path) -> bool:
    """Whether the file looks as the product's file of that name does."""
    try:
        return path.name in _TESTS and is_plain_file(path) and _TESTS[path.name](path)
    except (OSError, ValueError, RecursionError, zipfile.BadZipFile):
        return False


def report_files(folder: Path) -> set[str]:
    """Of a report of format 1, whose page names each figure and holds a copy of it."""
    page = folder / "report.html"
    text = page.read_text("utf-8", "replace") if is_plain_file(page) else ""
    if not (text.startswith("<!doctype html>") and '<div class="figures">' in text):
        return set()
    names = {page.name, *(n for n in ("table.csv", "table.tex") if recognised(folder / n))}
    for copy, name in _FIGURE.findall(text):
        png, pdf = folder / f"{name}.png", folder / f"{name}.pdf"
        if is_plain_file(png) and base64.b64encode(png.read_bytes()).decode() == copy:
            names.add(png.name)
            if is_plain_file(pdf) and b"Matplotlib" in pdf.read_bytes():
                names.add(pdf.name)
    return names
