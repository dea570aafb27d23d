import os
import subprocess
import sys

import pytest

from backends.cache import disk

# A kernel and a numba function, as any engine needs, without the time that importing PyMC takes.
SCRIPT = """
from backends.codegen.calls import subkey
from backends.codegen.kernel import compile_kernel
from backends.ir.expr import exp, symbol
x = symbol("x")
print(round(compile_kernel(exp(x), [], [x])(lanes=[[1.0]]).item(), 12), subkey(0, 0), len(subkey.stats.cache_hits))
"""
# The second number is the published first output of SplitMix64 from a seed of zero.
ANSWER = ["2.718281828459", str(0xE220A8397B1DCDAF - 2**64)]


def start(folder):
    environment = os.environ | {"FILTERZOO_CACHE": str(folder)}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    *answer, hits = process.communicate()[0].split()
    assert answer == ANSWER
    return int(hits)


def test_racing_processes_fill_a_cache_that_a_later_one_reuses_and_damage_only_costs_time(tmp_path):
    for process in [start(tmp_path), start(tmp_path)]:
        finish(process)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert len(written) == 2
    assert finish(start(tmp_path)) == 1
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == written

    for path in written:
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 0xFF
        path.write_bytes(content)
    assert finish(start(tmp_path)) == 0


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path):
    # A file in the folder's place stops even root, whom permissions do not.
    (tmp_path / "file").touch()
    assert finish(start(tmp_path / "file" / "cache")) == 0


@pytest.mark.parametrize("damage", [lambda content: content[:-1], lambda content: b""])
def test_a_cut_entry_is_a_miss(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("FILTERZOO_CACHE", str(tmp_path))
    disk.store("key", b"payload")
    assert disk.fetch("key") == b"payload"
    (tmp_path / "key").write_bytes(damage((tmp_path / "key").read_bytes()))
    assert disk.fetch("key") is None
