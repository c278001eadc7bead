import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from lightning_vrld import PosteriorSamplingModule, ScanDataModule
from lightning_vrld.cli import main
from lightning_vrld.cli.options import all_options
from lightning_vrld.config.files import dump_config, find_config, presets, read_config
from lightning_vrld.config.keywords import flatten
from lightning_vrld.paper.comparison import variants
from lightning_vrld.system.files import write_text
from tests.builders import ROOT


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
def test_the_options_that_are_checked_are_the_parsers(command, capsys):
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
        ("--devices=2", "Did you mean trainer.devices?"),
        ("--trainer.device=2", "Did you mean trainer.devices?"),
        ("--model.options.call=3", "Did you mean calls?"),
        ("--model.method=plua", "Did you mean pula?"),
        ("--model.chains=many", "model.chains takes int"),
        ("--model.chains=0", "model.chains must be above zero"),
        ("--data.mask.kind=spiral", "radial | equispaced"),
        ("--data.path=nowhere", "nowhere"),
        ("--model.prior=knee", "(brain, ct, mri, xray)"),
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


@pytest.mark.parametrize(
    ("page", "remark"), [("cp1252", "Größe in µm…"), ("cp1251", "Ђорђе"), ("shift_jis", "画像表示")]
)
def test_a_comment_in_a_code_page_is_only_a_comment(page, remark, capsys, caplog):
    Path("mine.yaml").write_bytes(f"# {remark}\r\ndata:\r\n  snr: 30  # {remark}\r\n".encode(page))
    assert resolved(capsys, "predict", "--config=mine.yaml")["data"]["snr"] == 30
    assert not caplog.text


def test_a_value_in_the_western_code_page_is_read():
    (path := Path("value.yaml")).write_bytes("output: Größe".encode("cp1252"))
    assert read_config(path) == {"output": "Größe"}


PASTED = """data:~
~~path~:
~~-~a.npy~~# The first.
~~mask:~{kind:~radial,~acceleration:~4}
~
~~snr:~30~
output:~my runs
"""


@given(st.lists(st.sampled_from(" \xa0\u202f\u2009"), min_size=30), st.sampled_from(["\n", "\r\n"]))
def test_odd_spaces_in_the_layout_are_spaces(spaces, end):
    Path("mine.yaml").write_bytes(
        PASTED.replace("\n", end).replace("~", "%s").encode()
        % tuple(space.encode() for space in spaces[: PASTED.count("~")])
    )
    assert read_config(Path("mine.yaml")) == yaml.safe_load(PASTED.replace("~", " "))


@given(st.text("ab/ \xa0\u202f:,-[", min_size=1))
def test_a_saved_path_keeps_its_odd_spaces(name):
    settings = {"output": name, "data": {"path": [name, f"a{name}b"]}}
    write_text(Path("saved.yaml"), dump_config(settings))
    assert read_config(Path("saved.yaml")) == settings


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


def test_the_help_names_every_option_with_its_meaning(capsys):
    assert main(["predict", "--help"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert all(f"--{option.name} " in printed for option in all_options("predict"))
    assert "The detector column of the rotation axis" in printed


def test_a_lightning_class_shows_its_options_as_arguments():
    assert list(inspect.signature(ScanDataModule).parameters)[:2] == ["scan", "path"]
    with pytest.raises(TypeError, match="chians"):
        PosteriorSamplingModule(chians=2)
