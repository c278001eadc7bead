"""The benchmarks take hours, so only see that they start."""

import importlib
import pkgutil
import runpy
import sys
from pathlib import Path

import benchmarks

NAMES = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]


def test_every_benchmark_finds_what_it_imports():
    modules = [importlib.import_module(f"benchmarks.{n}") for n in NAMES if n != "__main__"]
    assert sum(hasattr(module, "run") for module in modules) > 20


def test_a_part_is_run_and_its_table_kept(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["benchmarks", "lesions_ct", "--output=tables"])
    runpy.run_module("benchmarks", run_name="__main__")
    assert Path("tables/lesions_ct.md").read_text() == "This part needs --data.\n"
