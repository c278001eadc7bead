"""The public priors' files, against the libraries that wrote them."""

import argparse
import json
import pickle
import shutil
from pathlib import Path

import diffusers
import pytest
import torch
from diffusers import DDPMScheduler, ScoreSdeVeScheduler
from safetensors.torch import save_file

from lightning_vrld import InputError, NetworkSpec, load_prior
from lightning_vrld.config.files import find_config, read_config
from lightning_vrld.priors.network import ScoreNetwork
from lightning_vrld.priors.weights import save_prior
from tests.prior_files import (
    WRITERS,
    PaperNetwork,
    write_inversebench,
    write_paper,
    write_pipeline,
)

SIGMAS = torch.tensor([0.01, 0.3, 40.0])


def assert_moves_alike(found, expected, x, tolerance=1e-4):
    """Compare what is taken from each image, or at low noise any network would pass."""
    gaps = (found - expected).flatten(1).norm(dim=1)
    assert (gaps < tolerance * (expected - x).flatten(1).norm(dim=1)).all(), gaps


@pytest.mark.parametrize(
    "architecture", [{}, {"widths": (64, 64), "blocks": 2, "attention": (0,), "channels": 2}]
)
def test_the_papers_prior_is_guided_diffusions_network(architecture):
    network, prior = write_paper(**architecture), load_prior("fastmri_brain.pth")
    x = torch.randn(3, prior.channels, 16, 8)
    assert_moves_alike(prior(x, SIGMAS), x + SIGMAS.view(-1, 1, 1, 1) * network(x, SIGMAS), x)
    assert (prior.peak_quantile, prior.noise_range) == (1, (0.01, 348))


def test_the_papers_prior_loads_from_each_wrapping_that_its_authors_read_and_from_our_export():
    state, x = write_paper().state_dict(), torch.randn(3, 1, 8, 8)
    named = {f"score_fn.{key}": value for key, value in state.items()}
    torch.save({"model_state_dict": state}, "a.pth", _use_new_zipfile_serialization=False)
    zeros = {key: 0 * value for key, value in named.items()}
    torch.save({"state_dict": zeros, "state_dict_ema": named}, "b.ckpt")
    save_file(state, "c.safetensors")
    prior = load_prior("fastmri_brain.pth")
    save_prior(prior, Path("d.safetensors"))
    for name in ("a.pth", "b.ckpt", "c.safetensors", "d.safetensors"):
        assert load_prior(name).digest() == prior.digest()
        assert_moves_alike(load_prior(name)(x, SIGMAS), prior(x, SIGMAS), x, 0.004)


@pytest.mark.parametrize("preset", ["score_fastmri", "score_2detect"])
def test_the_large_presets_build_the_papers_network(preset):
    with torch.device("meta"):
        theirs = PaperNetwork((128, 128, 256, 256, 512, 512), attention=(3, 4)).state_dict()
        ours = ScoreNetwork(NetworkSpec(**read_config(find_config(preset))["model"]["network"]))
    size = sum(weight.numel() for weight in theirs.values())
    assert (len(theirs), round(size / 1e6, 1)) == (381, 94.4)
    assert sum(weight.numel() for weight in ours.parameters()) == size


@pytest.mark.parametrize(
    "changes", [{}, {"channel_mult": (2, 2), "num_blocks": 2, "attn_resolutions": (20,)}]
)
def test_inversebenchs_prior_is_deepinvs_network_with_the_averaged_weights(changes):
    network, prior = write_inversebench(**changes), load_prior("mri-knee.pt")
    x = torch.randn(3, 2, 12, 20)
    assert_moves_alike(prior(x, SIGMAS), network(x, SIGMAS), x)
    assert (prior.channels, prior.span, prior.peak_quantile) == (2, (0, 1), 0.99)


SCHEDULES = [
    *({"beta_schedule": name} for name in ("linear", "scaled_linear", "sigmoid", "laplace")),
    {"beta_schedule": "squaredcos_cap_v2"},
    {"rescale_betas_zero_snr": True},
    {"trained_betas": torch.linspace(0.001, 0.03, 1000).tolist()},
]


@pytest.mark.parametrize("prediction", ["epsilon", "v_prediction", "sample"])
@pytest.mark.parametrize("schedule", SCHEDULES, ids=lambda own: str(own)[:36])
def test_a_pipeline_gives_the_image_that_its_scheduler_does(prediction, schedule):
    scheduler = DDPMScheduler(prediction_type=prediction, clip_sample=False, **schedule)
    unet, prior = write_pipeline(scheduler=scheduler), load_prior("pipeline")
    for step in (0, 7, 400, 900):
        signal, sample = scheduler.alphas_cumprod[step].double(), torch.randn(1, 1, 8, 8)
        expected = scheduler.step(unet(sample, step).sample, step, sample).pred_original_sample
        x, sigma = sample / float(signal) ** 0.5, float(1 / signal - 1) ** 0.5
        assert_moves_alike(prior(x, sigma), expected, x, 2e-3)


def test_between_its_steps_a_pipeline_is_told_the_time_that_eulers_scheduler_would_tell():
    scheduler = diffusers.EulerDiscreteScheduler(use_karras_sigmas=True)
    unet, prior = write_pipeline(scheduler=scheduler), load_prior("pipeline")
    scheduler.set_timesteps(12)
    assert any(scheduler.timesteps % 1 > 0.2)
    for time, sigma in zip(scheduler.timesteps, scheduler.sigmas, strict=False):
        x = torch.randn(1, 1, 8, 8) * (1 + sigma)
        output = unet(scheduler.scale_model_input(x, time), time).sample
        expected = scheduler.step(output, time, x).pred_original_sample
        assert_moves_alike(prior(x, float(sigma)), expected, x, 2e-3)


@pytest.mark.parametrize("centred", [False, True])
def test_a_variance_exploding_pipeline_drifts_as_its_scheduler_does(centred):
    scheduler = ScoreSdeVeScheduler(num_train_timesteps=5, sigma_min=0.02, sigma_max=50)
    options = {"time_embedding_type": "fourier", "center_input_sample": centred}
    unet, prior = write_pipeline(scheduler=scheduler, **options), load_prior("pipeline")
    x, sigmas = torch.rand(1, 1, 8, 8), scheduler.discrete_sigmas
    for step in (0, 2):
        score = unet(x, sigmas[step : step + 1]).sample
        mean = scheduler.step_pred(score, step / 4 + 0.01, x).prev_sample_mean
        share = 1 - (sigmas[step - 1] / sigmas[step]) ** 2 if step else 1.0
        assert_moves_alike(x.lerp(prior(x, float(sigmas[step])), share), mean, x, 2e-3)
    assert (prior.span, prior.noise_range) == ((0, 1), (0.02, 50))


def test_a_learned_variance_is_dropped_and_a_learned_embedding_is_told_whole_steps():
    scheduler = DDPMScheduler(variance_type="learned_range", clip_sample=False)
    options = {"time_embedding_type": "learned", "num_train_timesteps": 1000, "out_channels": 2}
    unet, sample = write_pipeline(scheduler=scheduler, **options), torch.randn(1, 1, 8, 8)
    expected = scheduler.step(unet(sample, 90).sample, 90, sample).pred_original_sample
    signal = float(scheduler.alphas_cumprod[90])
    x = sample / signal**0.5
    assert_moves_alike(load_prior("pipeline")(x, (1 / signal - 1) ** 0.5), expected, x, 2e-3)


def test_a_colour_pipeline_denoises_grey_as_the_mean_of_three_noisy_colours():
    scheduler = DDPMScheduler(clip_sample=False)
    unet = write_pipeline(scheduler=scheduler, in_channels=3, out_channels=3)
    prior, seen = load_prior("pipeline"), []
    prior.unet.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    signal = float(scheduler.alphas_cumprod[100])
    level = (1 / signal - 1) ** 0.5
    x = level / 3**0.5 * torch.randn(1, 1, 48, 48)
    found, (sample,) = prior(x, level / 3**0.5), seen
    colours = sample / signal**0.5
    torch.testing.assert_close(colours.mean(1, keepdim=True), x)
    covariance = (colours[0].flatten(1) / level).cov()
    torch.testing.assert_close(covariance, torch.eye(3), atol=0.1, rtol=0)
    expected = scheduler.step(unet(sample, 100).sample, 100, sample).pred_original_sample
    assert_moves_alike(found, expected.mean(1, keepdim=True), x, 2e-3)


def test_past_its_levels_a_pipeline_keeps_its_last_score_and_sheds_all_of_the_noise():
    write_pipeline()
    prior, noise = load_prior("pipeline"), torch.randn(1, 1, 8, 8)
    low, high = prior.noise_range
    assert (low, high) == pytest.approx((0.01, 157.4), rel=1e-3)
    assert_moves_alike(prior(noise, low / 2), noise.lerp(prior(noise, low), 0.25), noise, 1e-3)
    torch.testing.assert_close(prior(2 * high * noise, 2 * high), prior(high * noise, high))


def test_a_pipeline_loads_in_each_way_that_diffusers_saves_one_and_by_any_of_its_paths():
    ways = {
        "plain": {},
        "pickled": {"safe_serialization": False},
        "half": {"variant": "fp16"},
        "shards": {"max_shard_size": "40KB"},
    }
    for name, saving in ways.items():
        torch.manual_seed(0)
        write_pipeline(name, saving=saving)
    Path("flat").mkdir()
    for file in Path("plain").rglob("*.*"):
        shutil.copy(file, "flat")
    paths = [*ways, "flat", "plain/unet", "plain/model_index.json", *Path().glob("p*/unet/diff*")]
    assert len({load_prior(path).digest() for path in paths}) == 1


def test_the_same_weights_under_another_scheduler_are_another_prior():
    changes = [{}, {"prediction_type": "sample"}, {"beta_schedule": "scaled_linear"}]
    for number, change in enumerate(changes):
        torch.manual_seed(0)
        write_pipeline(str(number), DDPMScheduler(**change))
    assert len({load_prior(str(number)).digest() for number in range(3)}) == 3


@pytest.mark.parametrize("kind", WRITERS)
def test_each_takes_any_size_in_either_precision_and_on_any_device_and_moves_no_seed(kind):
    WRITERS[kind]("prior")
    before = torch.get_rng_state()
    prior = load_prior("prior")
    assert torch.equal(before, torch.get_rng_state())
    for shape in ((13, 22), (3, 5)):
        x = torch.randn(2, prior.channels, *shape)
        assert prior(x, 30.0).shape == x.shape
    x = torch.randn(2, prior.channels, 8, 8)
    exact, rounded = (prior.prepared(x.device, wish, False)(x, 30.0) for wish in (None, True))
    assert_moves_alike(exact, prior(x, 30.0), x)
    assert_moves_alike(rounded, exact, x, 0.05)
    assert rounded.dtype == torch.float32
    assert not torch.equal(rounded, exact)
    assert prior.prepared(torch.device("meta"), None, False)(x.to("meta"), 0.1).shape == x.shape


def edit(path, **changes):
    Path(path).write_text(json.dumps(json.loads(Path(path).read_text()) | changes))


def without(key):
    state = write_paper("p").state_dict()
    del state[key]
    torch.save(state, "p")


WEIGHTS = "p/unet/diffusion_pytorch_model.safetensors"
REFUSED = {
    "colour model, with 3": lambda: write_inversebench("p", channels=3),
    "colour model,": lambda: write_paper("p", channels=3),
    "latent": lambda: write_pipeline("p", in_channels=4, out_channels=4),
    "latent model, with a vqvae": lambda: (
        write_pipeline("p"),
        edit("p/model_index.json", vqvae=["diffusers", "VQModel"]),
    ),
    "conditional": lambda: write_pipeline("p", num_class_embeds=4),
    "conditional model": lambda: write_pipeline("p", in_channels=2),
    "conditional model:": lambda: write_inversebench("p", label_dim=3),
    "is a conditional": lambda: (
        write_pipeline("p"),
        edit("p/unet/config.json", _class_name="UNet2DConditionModel"),
    ),
    "one-channel EDM": lambda: write_inversebench("p", channels=1),
    "FlowMatchEuler": lambda: write_pipeline("p", diffusers.FlowMatchEulerDiscreteScheduler()),
    "EDMEuler": lambda: write_pipeline("p", diffusers.EDMEulerScheduler()),
    "learns no variance": lambda: write_pipeline("p", out_channels=2),
    r"DDPMScheduler\(\).save_pretrained": lambda: write_pipeline("q").save_pretrained("p"),
    "Git LFS": lambda: (write_pipeline("p"), Path(WEIGHTS).write_text("version https://git-lfs")),
    "does not fit its config": lambda: (
        write_pipeline("p", add_attention=False),
        edit("p/unet/config.json", add_attention=True),
    ),
    "config.json is damaged": lambda: (
        write_pipeline("p"),
        Path("p/unet/config.json").write_text("{"),
    ),
    "do not fit, such as conv_out.bias": lambda: without("out.2.bias"),
    "NaN": lambda: write_pipeline("p", scale=float("inf")),
    "is damaged": lambda: (write_paper("q"), Path("p").write_bytes(Path("q").read_bytes()[:9999])),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_no_prior_for_scans_is_refused_by_name(words):
    REFUSED[words]()
    with pytest.raises(InputError, match=rf"^model\.prior: p.*{words}"):
        load_prior("p")


class Planted:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize("way", ["pickle", "torch", "pipeline"])
def test_pickled_objects_are_never_opened_and_the_conversion_that_is_named_works(way):
    network, path = write_inversebench(), Path("p")
    stored = {"ema": Planted(), "options": argparse.Namespace()}
    if way == "pipeline":
        write_pipeline(path, saving={"safe_serialization": False})
        torch.save(stored, "p/unet/diffusion_pytorch_model.bin")
    else:
        path.write_bytes(pickle.dumps(stored)) if way == "pickle" else torch.save(stored, path)
    with pytest.raises(InputError, match=r"pickled.*torch\.save\(network\.state_dict\(\)"):
        load_prior(path)
    assert not Path("ran").exists()
    torch.save(torch.nn.ModuleDict({"model": network}).state_dict(), "new.pt")
    assert load_prior("new.pt").digest() == load_prior("mri-knee.pt").digest()
