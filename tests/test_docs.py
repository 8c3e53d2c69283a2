"""The manual agrees with the product."""

import ast
import re
import runpy

import cochannel
import numpy as np
import pytest
from cochannel.agents.methods.catalogue import METHODS
from cochannel.studies.scenario.loading import examples, studies
from helpers import ROOT, cli
from tutorials import agrees, follow, with_this_python

FILES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/**/*.md")]
PAGES = {path: path.read_text("utf-8") for path in FILES}


def test_the_generated_pages_are_current():
    for stem, write in runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))[
        "PAGES"
    ].items():
        assert PAGES[ROOT / "docs" / f"{stem}.md"] == write(), "run scripts/write_reference.py"


def test_the_table_of_methods_has_every_method():
    table = PAGES[ROOT / "docs" / "methods.md"].split("## What each method sends")[1].split("##")[0]
    listed = re.findall(r"`([a-z-]+)`", " ".join(re.findall(r"(?m)^\|[^|]*", table)))
    assert set(METHODS.builtin) <= set(listed)


def test_every_exported_name_is_documented():
    assert [
        name
        for name in cochannel.__all__
        if not any(re.search(rf"`(cochannel\.)?{name}\b", text) for text in PAGES.values())
    ] == []


def test_the_tutorial_is_the_example_that_the_tests_run():
    assert cochannel.example("charging.py") in PAGES[ROOT / "docs" / "custom.md"]


def test_the_way_of_a_price_leads_through_functions_that_exist():
    places = re.findall(r"`(\w+)\.(\w+)` in `(\S+)`", PAGES[ROOT / "docs" / "architecture.md"])
    assert len(places) == 15
    for owner, function, file in places:
        classes = ast.parse((ROOT / file).read_text("utf-8")).body
        (found,) = (node for node in classes if getattr(node, "name", None) == owner)
        assert function in [getattr(node, "name", None) for node in found.body], (owner, function)


def test_the_glossary_names_what_the_code_has():
    source = "".join(
        path.read_text("utf-8")
        for layer in ("agents", "channels", "coordinator", "core")
        for path in (ROOT / layer).rglob("*.py")
    )
    for name in re.findall(r"`(\w+)`", PAGES[ROOT / "docs" / "glossary.md"]):
        assert re.search(rf"\bclass {name}\b|\bdef {name}\(|\b{name}(:| =)|\"{name}\"", source), (
            name
        )


def anchors(text):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?s)```.*?```", "", text))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere_also_outside_the_site():
    for path, text in PAGES.items():
        prose = re.sub(r"(?s)```.*?```|`[^`]*`", "", text)
        for target, anchor in re.findall(r'(?:\]\(|src=")([^)"#]*)#?([^)"]*)', prose):
            file = (path.parent / target).resolve() if target else path
            assert file.exists(), (path.name, target)
            assert not anchor or anchor in anchors(PAGES[file]), (path.name, anchor)


def test_named_examples_exist():
    for text in PAGES.values():
        for name in re.findall(r"cochannel (?:run|reproduce) ([a-z][a-z0-9-]+)(?![.\w-])", text):
            assert any(known.startswith(name) for known in [*examples(), *studies(), "all"]), name


def test_the_method_in_the_readme_raises_the_sum_rate(tmp_path):
    (tmp_path / "mine.py").write_text(re.search(r"(?s)```python\n(.*?)```", PAGES[FILES[0]])[1])
    keys = {"method.name": f"{tmp_path}/mine.py:Mine", "engine.kind": "local"}
    utility = cochannel.run("siso", changes=keys | {"stop.max_rounds": 10}).history["utility"]
    assert (np.diff(utility) > 0).all()


def test_the_ledgers_example():
    users, carriers, rounds = 5, 3, 7
    channel = {"model": "rayleigh", "users": users, "carriers": carriers}
    keys = {"engine": {"kind": "local"}, "stop": {"max_rounds": rounds, "tolerance": 0}}
    signaling = cochannel.run({"channel": channel} | keys).signaling
    scalars = [carriers * rounds, carriers * (rounds + 1), rounds + 1]
    assert [own["bits"] for own in signaling.values()] == [64 * users * n for n in scalars]


@pytest.mark.slow
def test_one_version_everywhere():
    version = cochannel.__version__
    assert cli("--version").stdout == f"cochannel {version}\n"
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"cochannel {version}." in PAGES[ROOT / "docs" / "ledger.md"]


@pytest.mark.sampled(3, uncovered=["name"])
@pytest.mark.slow
@pytest.mark.parametrize("name", ["matlab-file", "own-method", "signaling-and-faults"])
def test_a_tutorial_gives_what_it_shows(tmp_path, name):
    assert follow(ROOT / "docs" / "tutorials" / f"{name}.md", tmp_path, with_this_python()) >= 10


def test_a_tutorial_that_shows_something_else_is_caught():
    assert agrees("Utility  75.2 nats; ...", "Utility 75.21 nats; 3 rounds")
    assert not any(agrees("Utility 75.2 nats", f"Utility {x}") for x in ("76.2 nats", "75.2 bits"))
