import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from lightning_vrld.cli import main
from lightning_vrld.commands.configs import find_config, presets, read_config
from lightning_vrld.commands.precheck import all_options
from lightning_vrld.commands.variants import variants
from lightning_vrld.nesting import flatten
from tests.builders import ROOT

SMALL = ("--data.image_size=24", "--data.coils=4", "--model.chains=2")


def resolved(capsys, *arguments):
    with pytest.raises(SystemExit):
        main([*arguments, "--print_config"])
    return yaml.safe_load(capsys.readouterr().out)


@pytest.mark.parametrize("preset", presets())
def test_every_preset_parses(preset, capsys):
    command = "fit" if preset.startswith("score") else "predict"
    settings = flatten(resolved(capsys, command, "--config", preset))
    written = flatten(read_config(find_config(preset)))
    assert {
        k: v for k, v in written.items() if k.startswith(("model.", "data."))
    }.items() <= settings.items()


@pytest.mark.parametrize("command", ["fit", "predict", "calibrate", "tune", "compare"])
def test_the_help_lists_the_real_parsers_options_and_defaults(command, capsys):
    real = {k: v for k, v in flatten(resolved(capsys, command)).items() if "trainer." not in k}
    assert {option.name: option.default for option in all_options(command)} == real


@pytest.mark.parametrize(
    "arguments", [["--help"], ["predict", "--help"], ["fit", "--data.pth=x"], ["experiment", "x"]]
)
def test_help_and_slips_do_not_load_torch(arguments):
    code = f"import sys, lightning_vrld.cli as cli; cli.main({arguments})"
    code += "; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == 0


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("--model.chians=3", "Did you mean model.chains?"),
        ("--chains=3", "Did you mean model.chains?"),
        ("--trainer.device=2", "Did you mean trainer.devices?"),
        ("--model.options.call=3", "Did you mean calls?"),
        ("--model.method=plua", "Did you mean pula?"),
        ("--model.chains=many", "model.chains takes int"),
        ("--model.chains=0", "model.chains must be above zero"),
        ("--data.mask.kind=spiral", "radial | equispaced"),
        ("--data.path=nowhere", "nowhere"),
        ("--model.prior=knee", "(brain, ct)"),
        ("--config=mir.yaml", "mri.yaml"),
        ("--trainer.accelerator=abacus", "abacus"),
    ],
)
def test_a_slip_gets_one_line_with_the_cure(refusal, argument, words):
    assert words in refusal("predict", "--config=mri.yaml", argument)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_from_windows_with_a_bare_exponent(encoding, capsys):
    text = (
        "model:\r\n  method: paper\r\n  options:\r\n    step_size: 5e-6\r\ndata:\r\n  snr: 3e1\r\n"
    )
    Path("mine.yaml").write_bytes(text.encode(encoding))
    settings = resolved(capsys, "predict", "--config=mine.yaml")
    assert (settings["model"]["options"]["step_size"], settings["data"]["snr"]) == (5e-6, 30)


def test_tune_prunes_resumes_and_writes_a_config_for_predict():
    tune = ["tune", "--config=paper_mri_8x.yaml", *SMALL, "--model.likelihood.batch_size=2"]
    tune += [
        "--model.options.steps=40",
        "--model.options.sigma_max=0.02",
        "--model.options.step_size=2e-4",
    ]
    assert main([*tune, "--trials=2", "--output=broken"]) in (0, 2)
    for folder in ("broken", "whole"):
        assert main([*tune, "--trials=7", f"--output={folder}"]) == 0
    table = Path("whole/trials.csv").read_text()
    assert table == Path("broken/trials.csv").read_text()
    scores = [row["psnr"] for row in csv.DictReader(table.splitlines())]
    assert len(scores) == 7
    assert "" in scores
    assert main(["predict", "--config=whole/tuned.yaml", "--output=out"]) == 0
    best = max(float(score) for score in scores if score)
    assert json.loads(Path("out/summary.json").read_text())["psnr"] == pytest.approx(best, abs=0.01)


def test_compare_tabulates_and_skips_finished_work(people):
    compare = ["compare", "--config=mri.yaml", *SMALL, f"--data.path={people}", "--output=out"]
    compare += ["--data.max_slices=2", "--model.options.calls=30"]
    assert main([*compare, "--methods=direct"]) == 0
    written = Path("out/methods/direct/summary.json").stat().st_mtime_ns
    assert main([*compare, "--methods=direct,fast"]) == 0
    assert Path("out/methods/direct/summary.json").stat().st_mtime_ns == written
    direct, fast = csv.DictReader(Path("out/table.csv").read_text().splitlines())
    each = list(csv.DictReader(Path("out/methods/fast/metrics.csv").read_text().splitlines()))
    first, second = (float(row["psnr"]) for row in each)
    assert float(fast["psnr_se"]) == pytest.approx(abs(first - second) / 2)
    assert float(direct["psnr"]) == pytest.approx(sum(float(r["baseline_psnr"]) for r in each) / 2)
    assert "| fast |" in Path("out/table.md").read_text()
    assert Path("out/comparison.png").exists()


def test_a_paper_preset_gives_each_method_its_published_settings(capsys):
    settings = resolved(capsys, "compare", "--config=paper_mri_12x.yaml")
    found = variants(None, settings["model"], settings["method_settings"])
    steps = [found[name]["options"]["step_size"] for name in ("sgld", "ml_vrld", "sl_vrld")]
    assert steps == [5e-6, 7.899e-6, 3.452e-5]
    assert [found[name]["likelihood"]["beta"] for name in ("ml_vrld", "sl_vrld")] == [0.208, 0.922]
    assert (len(found), found["dps"]["likelihood"]["batch_size"]) == (11, 32)


def test_a_configs_options_stay_with_its_method(capsys):
    paper = ("predict", "--config=paper_mri_8x.yaml", "--model.options.steps=9")
    same = resolved(capsys, *paper, "--model.method=paper")["model"]["options"]
    other = resolved(capsys, *paper, "--model.method", "tv")["model"]["options"]
    assert (same, other) == ({"step_size": 1.83e-5, "steps": 9}, {"steps": 9})
