"""The README's example runs outside the checkout, installed from a wheel and from a git URL."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_example_runs_when_installed(source, tmp_path):
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    python, target = tmp_path / "env" / "bin" / "python", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("git", "clone", "--quiet", ROOT, "clone", cwd=tmp_path)
        run(python, "-m", "pip", "wheel", "--no-deps", "./clone", cwd=tmp_path)
        (target,) = tmp_path.glob("*.whl")
    run(python, "-m", "pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt", target, cwd=tmp_path)
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), flags=re.DOTALL | re.MULTILINE)
    printed = run(python, "-I", "-c", "\n".join([*blocks, "print(zoo.__file__)"]), cwd=tmp_path)
    assert printed.splitlines()[-1].startswith(str(tmp_path / "env"))
    assert list(tmp_path.glob("*.html"))
    assert "StochasticVolatility" in run(python.with_name("zoo"), "models", cwd=tmp_path)
