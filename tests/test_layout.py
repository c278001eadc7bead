from collections import defaultdict

from tests.builders import ROOT

PACKAGE = ROOT / "lightning_vrld"


def test_only_the_two_modalities_share_file_names():
    folders = defaultdict(set)
    for path in PACKAGE.rglob("[!_]*.py"):
        folders[path.name].add(path.parent.name)
    assert {frozenset(own) for own in folders.values() if len(own) > 1} == {
        frozenset({"mri", "ct"})
    }


def test_the_tests_folders_are_the_packages():
    tests = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert tests <= {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
