import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lightning_vrld import PosteriorSamplingModule, ScanDataModule
from lightning_vrld.cli import main
from lightning_vrld.config import MaskSettings
from tests.builders import WITH_TOY, rows, stored

SMALL = "--data.image_size=32"


@pytest.mark.parametrize(("config", "gain"), [("mri.yaml", 6), ("ct.yaml", 3)])
def test_the_presets_beat_the_baseline_on_their_embedded_slice(config, gain, capsys):
    assert (
        main(
            [
                "predict",
                "--config",
                config,
                "--data.image_size=96",
                "--data.views=45",
                "--output=out",
            ]
        )
        == 0
    )
    summary = json.loads(Path("out/summary.json").read_text())
    assert "embedded" in capsys.readouterr().err
    assert summary["psnr"] > summary["baseline_psnr"] + gain
    assert (summary["network_evaluations"], summary["flagged"]) == (32, 0)


def test_the_outputs_are_whole_and_scores_recomputed_from_disk_agree(people, predict):
    summary = predict(
        "mri.yaml",
        f"--data.path={people}",
        SMALL,
        WITH_TOY,
        "--model.save_samples=true",
        "--trainer.precision=bf16-mixed",
    )
    assert summary["slices"] == len(rows()) == len(list(Path("out/figures").iterdir())) == 5
    with h5py.File("out/reconstructions/a.h5") as file:
        assert (file["std"].shape, file["std"].dtype) == ((1, 32, 32), np.float32)
        assert file.attrs["format_version"] == 2
        one, twin = file["samples"][0]
        np.testing.assert_allclose(np.abs(one - twin) / 2, file["spread"][0], atol=1e-6)
    pairs = [(np.load(people / f"{name}.npy"), image[0]) for name, image in stored("out").items()]
    each = [peak_signal_noise_ratio(a, b, data_range=np.ptp(a)) for a, b in pairs]
    assert [float(row["psnr"]) for row in rows()] == pytest.approx(each, abs=1e-4)
    assert summary["psnr"] == pytest.approx(np.mean(each), abs=1e-4)
    tags = EventAccumulator("out/tensorboard").Reload().Tags()
    assert {"chain_psnr/slice_0", "metrics/psnr"} <= set(tags["scalars"])
    assert "chain/slice_0" in tags["images"]


@pytest.mark.parametrize("config", ["mri.yaml", "ct.yaml"])
def test_brightness_survives_and_does_not_change_a_score(config, head, predict):
    np.save("a.npy", np.stack([head(), head() / 10, head() * 1e-5, 0 * head()]))
    options = ("--data.views=24", "--model.runtime.bfloat16=false")
    summary = predict(config, "--data.path=a.npy", SMALL, *options)
    bright, dim, tiny, empty = stored("out")["a"]
    np.testing.assert_allclose([dim * 10, tiny * 1e5], [bright, bright], atol=1e-3)
    assert not empty.any()
    assert [row["flags"] for row in rows()][3] == "empty"
    assert summary["psnr"] == pytest.approx(float(rows()[1]["psnr"]), abs=0.01)


def test_costs_are_counted(predict):
    likelihood = ("--model.likelihood.coil_energy=null", "--model.likelihood.batch_size=1")
    summary = predict("mri.yaml", SMALL, WITH_TOY, "--model.options.steps=3", *likelihood)
    assert (summary["network_evaluations"], summary["block_evaluations"]) == (10, 4 + 29)


def test_the_layout_of_the_work_does_not_change_the_result(predict):
    predict("mri.yaml", SMALL)
    for option in ("measurements=disk", "measurements=host", "chains_at_once=1"):
        predict("mri.yaml", SMALL, f"--model.runtime.{option}", output=option)
        images = (stored(folder)["embedded_mri"] for folder in ("out", option))
        np.testing.assert_allclose(*images, atol=0.2, err_msg=option)


def test_the_scale_comes_from_the_data_and_not_the_target():
    scan = ScanDataModule("mri", image_size=32, coils=2, mask=MaskSettings()).tasks[0].scan()
    module = PosteriorSamplingModule()
    gain = module.normalise(scan).gain
    scan.target.mul_(100)
    assert module.normalise(scan).gain == gain


def test_divergence_names_its_cause_and_fails(refusal):
    line = refusal("predict", "--config=paper_mri_8x.yaml", SMALL, "--model.options.step_size=1")
    assert "step size is too large" in line


def test_changed_settings_or_inputs_are_refused_by_name(people, predict, refusal):
    predict("mri.yaml", f"--data.path={people}", SMALL, WITH_TOY, "--data.max_slices=1")
    before, again = stored("out"), ("predict", "--config=out/config.yaml")
    assert main(again) == 0
    assert "data.snr was 40" in refusal(*again, "--data.snr=30")
    np.save(people / "a.npy", np.load(people / "b.npy"))
    assert "a, slice 0" in refusal(*again)
    np.testing.assert_equal(stored("out"), before)
    assert main([*again, "--overwrite"]) == 0
    assert not np.array_equal(stored("out")["a"], before["a"])


def test_files_that_no_run_wrote_are_never_replaced(refusal):
    Path("mine/figures").mkdir(parents=True)
    assert "figures" in refusal("predict", "--config=mri.yaml", "--output=mine", "--overwrite")


def test_one_failed_slice_does_not_lose_the_others(people, refusal, monkeypatch):
    sample = PosteriorSamplingModule._sample

    def faulty(self, task, *rest):
        assert task.number != 1, "out of luck"
        return sample(self, task, *rest)

    command = ["predict", "--config=mri.yaml", f"--data.path={people}", SMALL, "--output=out"]
    command += [WITH_TOY, "--data.coils=4", "--model.options.calls=3", "--data.max_slices=3"]
    with monkeypatch.context() as patch:
        patch.setattr(PosteriorSamplingModule, "_sample", faulty)
        assert "1 of 3 slices failed. b, slice 0" in refusal(*command, unexpected=True)
    assert list(stored("out")) == ["a", "c"]
    assert main(command) == 0
    assert list(stored("out")) == ["a", "b", "c"]
