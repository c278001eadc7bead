import os
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lightning_vrld import PosteriorSamplingModule, load_prior
from lightning_vrld.cli import main
from tests.builders import PLAIN_FIT, TINY, write_fastmri
from tests.prior_files import write_paper, write_pipeline


def test_fit_logs_and_its_checkpoint_alone_serves_predict(people, predict):
    assert main([*TINY, f"--data.path={people}", "--trainer.max_steps=8", "--output=fit"]) == 0
    tags = EventAccumulator("fit/tensorboard").Reload().Tags()
    assert {"val_loss/sigma_0.01", "val_loss/sigma_1"} <= set(tags["scalars"])
    assert "denoised/slice_0" in tags["images"]

    checkpoint = torch.load("fit/checkpoints/last.ckpt", weights_only=True)
    loaded, key = load_prior("fit/checkpoints/last.ckpt"), "network.unet.conv_out.weight"
    assert checkpoint["global_step"] == 8
    assert loaded.spec.widths == [8, 16]
    assert torch.equal(loaded.unet.conv_out.weight, checkpoint["state_dict"][key])
    assert not torch.equal(loaded.unet.conv_out.weight, checkpoint["current_model_state"][key])
    summary = predict("mri.yaml", "--data.image_size=24", "--model.prior=fit/checkpoints/last.ckpt")
    assert summary["slices"] == 1


def test_a_second_fit_continues_with_the_command_lines_settings(refusal):
    fit = (*PLAIN_FIT, "--output=fit")
    assert main([*fit, "--trainer.max_steps=5"]) == 0
    assert main([*fit, "--trainer.max_steps=10", "--model.learning_rate=1e-5"]) == 0
    checkpoint = torch.load("fit/checkpoints/last.ckpt", weights_only=True)
    assert (checkpoint["global_step"], checkpoint["lr_schedulers"][0]["base_lrs"][0]) == (10, 1e-5)
    assert "model.network.widths" in refusal(*fit, "--model.network.widths=[8]")


def test_a_complex_prior_trains_on_kspace_and_reconstructs_it(head, predict):
    for name in "ab":
        write_fastmri(f"raw/{name}.h5", [head()])
    write_fastmri("new.h5", [np.flipud(head())])
    # Narrow levels and single pixels let so small a network learn within seconds.
    network = {"channels": 2, "patch_size": 1, "sigma_min": 0.05, "sigma_max": 1}
    fit = [*TINY, "--data.path=raw", "--data.batch_size=8", "--data.steps_per_epoch=200"]
    fit += [f"--model.network.{key}={value}" for key, value in network.items()]
    mask = ("--data.mask.kind=random", "--data.mask.acceleration=3", "--data.mask.centre=0.25")
    scan = ("--data.path=new.h5", *mask, "--model.holdout=false", "--model.options.calls=32")
    psnr = {}
    for name, steps, rate in (("untrained", 1, 1e-12), ("fit", 150, 1e-2)):
        effort = (f"--trainer.max_steps={steps}", f"--model.learning_rate={rate}")
        assert main([*fit, *effort, f"--output={name}"]) == 0
        summary = predict("kspace.yaml", *scan, f"--model.prior={name}", output=f"{name}_out")
        psnr[name] = summary["psnr"]
    assert load_prior("fit").spec.channels == 2
    assert psnr["fit"] > psnr["untrained"] + 8
    # Any narrow prior would pass that. Only one that knows images beats the best plain shrinking.
    image = torch.from_numpy(head().T * np.exp(1j * np.linspace(0, 2, 32))).cfloat()
    clean = torch.stack([image.real, image.imag])[None]
    noisy = clean + 0.2 * torch.randn(8, *clean.shape[1:])
    shrunk = noisy * (clean * noisy).mean() / noisy.square().mean()
    assert (load_prior("fit")(noisy, 0.2) - clean).norm() < 0.8 * (shrunk - clean).norm()
    full = ("--data.path=raw/a.h5", "--model.prior=fit", "--model.options.calls=60")
    assert predict("kspace.yaml", *full)["psnr"] > 30


def test_a_finished_fit_stores_a_new_temperature_and_the_fast_method_takes_it():
    for temperature in (1, 1.3):
        options = ("--trainer.max_steps=2", f"--model.network.temperature={temperature}")
        assert main([*PLAIN_FIT, *options, "--output=fit"]) == 0
    told = PosteriorSamplingModule("fit").method.levels()[0].sigma
    assert told == pytest.approx(round(1.3 * 1.04 * 1.05, 3) ** -0.5)
    plain = PosteriorSamplingModule("fit", options={"temperature": 1})
    assert plain.method.levels()[0].sigma == 1


@pytest.mark.parametrize(
    ("presets", "scan"), [(("score_mri", "score_mri_refine"), "mri"), (("score_xray",), "ct")]
)
def test_the_presets_that_vary_their_data_train_on_plain_images(people, predict, presets, scan):
    small = ("--data.image_size=32", "--data.crop_size=24", "--trainer.max_steps=2")
    for preset in presets:
        assert main(["fit", f"--config={preset}", f"--data.path={people}", *small]) == 0
        assert load_prior(f"runs/{preset}").spec == load_prior(preset.split("_")[1]).spec
    summary = predict(
        f"{scan}.yaml", f"--model.prior=runs/{preset}", "--data.image_size=32", "--data.views=12"
    )
    assert summary["psnr"] > summary["baseline_psnr"] + 1


def test_a_prior_that_is_taught_one_orientation_may_not_claim_all(refusal):
    claim = ("--model.network.any_orientation=true", "--data.augment=false")
    assert "needs data.augment" in refusal(*TINY, *claim)


@pytest.mark.parametrize(
    ("option", "fix"),
    [
        ("--data.made_up_phase=true", "--model.network.channels 2"),
        ("--model.network.relative_phase=true", "channels to 2"),
        ("--data.vary=2", "data.vary"),
        ("--data.real_share=-0.1", "data.real_share"),
        ("--model.jitter=4", "model.jitter"),
        ("--data.shares=[1,2]", "data.shares"),
    ],
)
def test_options_of_variation_that_make_no_sense_are_refused(refusal, option, fix):
    assert fix in refusal(*TINY, option)


@pytest.mark.parametrize("start", ["fastmri_brain.pth", "xray", "mri"])
def test_fine_tuning_starts_as_the_prior_that_it_is_given_whatever_the_preset(people, start):
    write_paper(widths=(32, 64), attention=())
    fit = ["fit", "--config=score_fine_tune.yaml", f"--model.start={start}", "--output=fit"]
    fit += [f"--data.path={people}", "--data.image_size=32", "--data.crop_size=16"]
    fit += ["--trainer.max_steps=2", f"--data.made_up_phase={start == 'mri'}"]
    assert main([*fit, "--model.learning_rate=1e-5"]) == 0
    before, after = load_prior(start), load_prior("fit")
    assert after.spec == before.spec
    x = torch.randn(1, before.channels, 16, 16)
    change = (after(x, 0.3) - before(x, 0.3)).norm() / (before(x, 0.3) - x).norm()
    assert after.digest() != before.digest()
    assert change < 0.02


def test_a_start_wins_over_a_presets_network_but_not_over_the_users(refusal):
    write_paper(widths=(32, 64), attention=())
    start = "--model.start=fastmri_brain.pth"
    assert "another architecture" in refusal(*TINY, "--model.network.widths=[32,32]", start)
    plain = [option for option in TINY if "widths" not in option]
    assert main([*plain, start, "--trainer.max_steps=1", "--output=fit"]) == 0
    assert load_prior("fit").spec.widths == [32, 64]
    write_pipeline()
    assert "only its authors' code can train it" in refusal(*plain, "--model.start=pipeline")
    np.save("a.npy", np.eye(32))
    assert "data.made_up_phase true" in refusal(*plain, "--model.start=mri", "--data.path=a.npy")


def test_widths_that_do_not_fit_a_starts_groups_are_refused_by_name(refusal):
    write_paper(widths=(32, 64), attention=())
    line = refusal(*TINY, "--model.start=fastmri_brain.pth")
    assert "model.network.widths must be multiples of groups (32), not [8, 16]" in line


def test_a_large_presets_run_of_format_1_keeps_its_network():
    fit = ["fit", "--config=score_fastmri.yaml", *TINY[2:], "--data.workers=0", "--output=fit"]
    fit += ["--model.network.groups=4", "--model.network.attention_levels=[]"]
    assert main([*fit, "--model.network.form=edm", "--trainer.max_steps=1"]) == 0
    saved = Path("fit/config.yaml")
    saved.write_text(saved.read_text().replace("    form: edm\n", ""))
    assert main([*fit, "--trainer.max_steps=2"]) == 0
    assert load_prior("fit").spec.form == "edm"


def test_a_copied_folder_gives_the_originals_prior_whatever_its_files_times():
    def times(*names):
        for time, name in enumerate(names):
            os.utime(f"fit/{name}", (time, time))

    for temperature in (1, 1.3):
        options = ("--trainer.max_steps=2", f"--model.network.temperature={temperature}")
        assert main([*PLAIN_FIT, *options, "--output=fit"]) == 0
    times("prior.safetensors", "checkpoints/last.ckpt")
    assert load_prior("fit").temperature == 1.3
    stale = Path("fit/prior.safetensors").read_bytes()
    assert main([*PLAIN_FIT, "--trainer.max_steps=4", "--output=fit"]) == 0
    Path("fit/prior.safetensors").write_bytes(stale)  # As if that run had been stopped.
    times("checkpoints/last.ckpt", "prior.safetensors")
    assert load_prior("fit").digest() == load_prior("fit/checkpoints/last.ckpt").digest()
    assert load_prior("fit").digest() != load_prior("fit/prior.safetensors").digest()
