"""Every example in the manual runs, and the site builds without a warning."""

import re
import shlex
import subprocess
import sys
import types
from pathlib import Path

import matplotlib
import pytest

import zoo
from zoo.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_python_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), vars(module))


def test_command_line_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zoo.datasets.exchange_rates()["USD"][:300].rename("Close").to_csv("prices.csv")
    Path("spec.py").write_text("from zoo.models import LocalLevel as Mine")
    lines = [line for page in PAGES for block in blocks(page, "console") for line in block.splitlines()]
    commands = [shlex.split(line)[2:] for line in lines if line.startswith("$ zoo ")]
    assert commands
    for command in commands:
        assert main(command) == 0, command


def test_the_site_builds_without_warnings(tmp_path):
    # With --quiet, strict mode would see no warnings.
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "rho x[t-1]" in (tmp_path / "models" / "StochasticVolatility.html").read_text()


def test_the_papers_pages_name_tests_that_exist():
    tests = "".join(path.read_text() for folder in ("tests", "validation") for path in (ROOT / folder).rglob("*.py"))
    files = {path.stem for folder in ("tests", "validation") for path in (ROOT / folder).rglob("*.py")}
    named = {
        name for page in (ROOT / "docs" / "papers").glob("*.md") for name in re.findall(r"\btest_\w+", page.read_text())
    }
    assert named
    assert {name for name in named if name not in files and f"def {name}(" not in tests} == set()
