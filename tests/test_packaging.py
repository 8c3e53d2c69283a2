"""The layout's rules, and installs outside the checkout."""

import ast
import json
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv

import cochannel
import pytest
from helpers import ROOT

LAYERS = ["studies", "coordinator", "agents", "channels", "core"]
SOURCES = [
    path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
    if path.parent.name != "examples"
]


def test_imports_are_relative():
    """Their direction is import-linter's to check."""
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom | ast.Import):
                names = (
                    [node.module or ""]
                    if isinstance(node, ast.ImportFrom)
                    else [a.name for a in node.names]
                )
                top, level = names[0].split(".")[0], getattr(node, "level", 0)
                if level == 0:
                    assert top not in ("cochannel", *LAYERS), path


def test_every_subpackage_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"][
        "packages"
    ]
    found = {
        ".".join(("cochannel", *p.parent.relative_to(ROOT).parts))
        for p in SOURCES
        if p.name == "__init__.py"
    }
    assert set(listed) == found | {"cochannel"}


def test_every_exported_name_loads():
    assert all(getattr(cochannel, name).__name__ == name for name in cochannel.__all__)


@pytest.mark.sampled(2, uncovered=["way"])
@pytest.mark.slow
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_install_runs_in_a_folder_with_its_own_channels_py(tmp_path, way, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    if way == "git" and not shutil.which("git"):
        pytest.skip("git is not installed")

    def call(*command, **options):
        done = subprocess.run(
            list(map(str, command)), capture_output=True, text=True, timeout=240, **options
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    source, environment, work = tmp_path / "source", tmp_path / "venv", tmp_path / "work"

    def generated(folder, names):
        patterns = (".*", "build", "*.egg-info", *["runs"] * (folder == str(ROOT)))
        return shutil.ignore_patterns(*patterns)(folder, names)

    shutil.copytree(ROOT, source, ignore=generated)
    # The dependencies come from this environment, whose own editable install a plain path hides.
    venv.create(environment)
    packages = sysconfig.get_path("purelib", vars={"base": str(environment)})
    with open(f"{packages}/dependencies.pth", "w") as file:
        file.write(sysconfig.get_path("purelib"))
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]
    if way == "wheel":
        call(sys.executable, "-m", "pip", "wheel", *offline, "-w", tmp_path, source)
        target = next(tmp_path.glob("*.whl"))
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init"], ["add", "."], ["commit", "-m", "Test"]):
            call(*git, *step)
        target = f"git+{source.as_uri()}"
    python = environment / "bin" / "python"
    call(python, "-m", "pip", "install", *offline, "--ignore-installed", target)
    shutil.rmtree(source)
    work.mkdir()
    for name in LAYERS:
        (work / f"{name}.py").write_text("raise SystemExit('the wrong module was imported')")
    assert str(environment) in call(
        python, "-c", "import cochannel; print(cochannel.__file__)", cwd=work
    )
    command = [environment / "bin" / "cochannel", "run", "--json", "--set", "engine.actors=2"]
    summary = json.loads(call(*command, cwd=work))
    assert (summary["outcome"], summary["engine"]["kind"]) == ("converged", "ray")
    assert len(list(work.glob("runs/*/rounds.csv"))) == 1
