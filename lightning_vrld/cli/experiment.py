"""`experiment`: run one of the paper's three synthetic studies."""

import argparse
import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from lightning_vrld.cli.folder import claim
from lightning_vrld.cli.options import COMMANDS
from lightning_vrld.errors import InputError, require

STUDIES = {
    "mixture": "eight Gaussians in 2-D",
    "inverse": "a 2-D inverse problem with a bimodal prior",
    "image": "a Gaussian prior on 32x32 images",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. `experiment --help` lists the options.")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the study and its options."""
    parser = _Parser("python -m lightning_vrld experiment", None, COMMANDS["experiment"].summary)
    studies = "; ".join(f"{name}: {subject}" for name, subject in STUDIES.items())
    parser.add_argument("study", choices=STUDIES, help=studies)
    switch = {"nargs": "?", "choices": ("true", "false"), "const": "true", "default": "false"}
    for name, text in (
        ("--quick", "Use fewer chains, and for image fewer steps."),
        ("--overwrite", "Replace a result."),
    ):
        parser.add_argument(name, help=text, **switch)  # type: ignore[arg-type]
    parser.add_argument("--chains", type=int, help="Unset: the paper's number, or a few if quick.")
    parser.add_argument("--output", help="Where to write. Unset: runs/STUDY.")
    parser.add_argument("--data.path", dest="path", help="Images for the image study's prior.")
    parser.add_argument("--seed_everything", type=int, default=0, help="Seeds all noise.")
    given = parser.parse_args(arguments)
    given.output = Path(given.output or f"runs/{given.study}").expanduser()
    return given


def run(given: argparse.Namespace) -> None:
    """Run a study, and write its numbers and figures."""
    require(not given.path or given.study == "image", "Only the image study takes --data.path.")
    require(given.chains is None or given.chains >= 10, "--chains must be at least 10.")
    output = given.output
    settings = {"quick": given.quick == "true", "seed": given.seed_everything}
    settings |= {"chains": given.chains}
    settings |= {"path": given.path} if given.path else {}
    products = ("figures", "results.csv", "results.json")
    overwrite = given.overwrite == "true"
    with claim(
        output,
        {"study": given.study, **settings},
        products=products,
        files=[output / "results.csv", output / "results.json"],
        free=(),
        overwrite=overwrite,
    ) as manifest:
        # Imported only now, so that mistakes are answered before torch loads.
        from lightning_vrld.cli import console
        from lightning_vrld.report import figures, tables

        console.configure(output)
        findings = importlib.import_module(f"lightning_vrld.paper.{given.study}").study(**settings)
        drawn = {output / "figures" / f"{name}.png": f for name, f in findings.figures.items()}
        manifest.add(drawn)
        for path, figure in drawn.items():
            figures.save_figure(figure, path)
        rows = findings.rows
        tables.write_csv(output / "results.csv", rows, list(rows[0]))
        numbers = {"format_version": tables.FORMAT_VERSION, **findings.facts, "methods": rows}
        tables.write_json(output / "results.json", numbers)
    print(tables.markdown(list(rows[0]), [list(row.values()) for row in rows]))
    print(", ".join(f"{name} {value:.5g}" for name, value in findings.facts.items()))
