"""The paper's table at 128x128: `compare` on test data, with each baseline as its search left it.

`compare` keeps its work, so this part continues where it was stopped.
"""

from pathlib import Path

from benchmarks import search
from benchmarks.common import command, data_option
from lightning_vrld.config.files import dump_config
from lightning_vrld.paper.comparison import NAMES
from lightning_vrld.system.files import write_text

PEOPLE = 6


def run(data: Path | None, output: Path, scan: str) -> str:
    """Give every baseline its chosen trial, and `fast` nothing but its calls."""
    if data is None:
        return "This part needs --data.\n"
    folder, methods = output / f"table_{scan}", {name: name for name in NAMES}
    for name in search.first_trials(scan):
        best = search.choice(search.trials(data, output, scan, name))
        write_text(path := folder / f"{name}.yaml", dump_config(search.config_of(scan, name, best)))
        methods[name] = str(path)
    calls = {"method_settings": {"fast": {"options": {"calls": 100}}}}
    write_text(config := folder / "compare.yaml", dump_config(search.setting(scan) | calls))
    options = (f"--methods={','.join(methods.values())}", f"--output={folder}/compare")
    command("compare", f"--config={config}", data_option(data, scan, "test", PEOPLE), *options)
    return (folder / "compare/table.md").read_text()
