import ast
import itertools
import re
import shlex

import pytest

from lightning_vrld.cli.options import COMMANDS, all_options
from lightning_vrld.config.files import find_config, read_config
from lightning_vrld.io import formats
from lightning_vrld.measurements import MODALITIES
from lightning_vrld.priors import kinds
from lightning_vrld.uncertainty.diagnostics import WARNINGS
from tests.builders import ROOT

PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *ROOT.glob("docs/*.md")]


@pytest.mark.parametrize(
    ("page", "count"), [("python.md", 3), ("scanner.md", 1), ("architecture.md", 4)]
)
def test_the_manuals_programs_run(page, count, monkeypatch):
    for module, table in ((formats, "FORMATS"), (kinds, "KINDS")):
        monkeypatch.setattr(module, table, getattr(module, table).copy())
    monkeypatch.setitem(MODALITIES, "camera", None)  # So that it is taken out again.
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    programs = [block for block in blocks if "import " in block]
    assert len(programs) == count
    for program in programs:
        exec(program, {})


def test_the_manuals_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / file if file else page
            assert linked.exists(), (page, file)
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else []
            slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert not anchor or anchor in slugs, (page, file, anchor)


def test_the_manuals_options_exist():
    commands = [name for name, listing in COMMANDS.items() if listing.groups]
    known = {option.name for command in commands for option in all_options(command)}
    for page in PAGES:
        named = re.findall(r"--((?:model|data)\.[\w.]*\w)", page.read_text())
        assert {name for name in named if not name.startswith("model.options.")} <= known, page


def test_the_page_of_cures_has_every_flag_and_quotes_only_real_errors():
    page = (ROOT / "docs/troubleshooting.md").read_text()
    heads = " ".join(re.findall(r"^\| (.*?) \|", page, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", heads)) == set(WARNINGS)
    trees = (ast.parse(path.read_text()) for path in ROOT.glob("lightning_vrld/**/*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    texts, quoted = "\n".join(str(node.value) for node in nodes), re.findall('"(.*?)"', heads)
    assert len(quoted) > 20
    assert [words for words in quoted if words not in texts] == []


def test_the_manuals_commands_can_follow_each_other_in_one_folder():
    taken = {}
    for page in PAGES:
        text = page.read_text().replace("\\\n", "")
        for command, options in re.findall(r"-m lightning_vrld (\w+) +(--config .*)", text):
            words = shlex.split(options, comments=True)
            preset = read_config(find_config(words[1])) if "/" not in words[1] else {}
            named = dict(itertools.pairwise(words)).get("--output")
            output = named or preset.get("output", f"runs/{command}")
            assert taken.setdefault(output, words) is words, (page.name, words)
    assert len(taken) > 30
