"""A diffusers pipeline: a folder with an unconditional U-Net and its scheduler."""

import json
from abc import abstractmethod
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_vrld.errors import InputError, require
from lightning_vrld.priors.learned import LearnedPrior
from lightning_vrld.priors.states import read_weights, require_finite, require_scans
from lightning_vrld.system.seeding import generator

PREDICTIONS = ("epsilon", "v_prediction", "sample")
WEIGHTS = "diffusion_pytorch_model"
COLOURS = 3


class _Pipeline(LearnedPrior):
    """No file says how images were scaled. They are taken to fill the range that it paints in."""

    peak_quantile = 1.0

    def __init__(self, unet: Any, span: tuple[float, float], levels: tuple[float, float]) -> None:
        super().__init__()
        config = unet.config
        self.unet, self.is_colour = unet, config.in_channels == COLOURS
        self.channels = 1 if self.is_colour else config.in_channels
        # The mean of three colours has less noise than each.
        self.gain = COLOURS**0.5 if self.is_colour else 1.0
        self.noise_range = (levels[0] / self.gain, levels[1] / self.gain)
        self.span = span if self.channels == 1 else (0.0, 1.0)
        self.multiple = 2 ** (len(config.block_out_channels) - 1)
        sides = config.sample_size
        self.side = max(sides) if isinstance(sides, list | tuple) else sides
        kind = "images" if self.channels == 1 else "real and imaginary parts, with magnitudes"
        low, high = self.span
        self.assumed = (f"the prior was taken to expect {kind} from {low:g} to a peak of {high:g}",)
        if self.is_colour:
            self.assumed += ("a prior of colour pictures was shown grey ones",)

    def _denoise(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Past its last level, shrink the input to that level's noise. Below the first, hold it."""
        known = sigma.clamp(*self.noise_range)
        x = x * (known / sigma).clamp(max=1)
        if self.is_colour:
            level = self.gain * known
            denoised = self._within(x + level * _hues(x, known), level).mean(1, keepdim=True)
        else:
            denoised = self._within(x, known)
        return x.lerp(denoised, (sigma / known).clamp(max=1).square())

    @abstractmethod
    def _within(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise at levels that the network knows."""

    def _output(self, x: Tensor, level: Tensor) -> Tensor:
        # Any further channels are a learned variance.
        return self._padded(lambda x: self.unet(x, level.flatten()).sample, x)[:, : x.shape[1]]

    def _meaning(self) -> str:
        """Name a few settings, and not the whole config, which a later diffusers may add to."""
        settings = ("act_fn", "center_input_sample", "flip_sin_to_cos", "freq_shift")
        return repr([self.noise_range, *map(self.unet.config.get, settings)])


def _hues(x: Tensor, sigma: Tensor) -> Tensor:
    """Return the noise (batch, 3, H, W) of level 1 that colours have beside that of their mean.

    It depends on the level alone, so that twins, ranks and a continued run all agree.
    """
    noise = torch.randn(2, COLOURS, *x.shape[2:], generator=generator(0)).to(x)
    one, other = noise - noise.mean(1, keepdim=True)
    turn = 20 * sigma.log()
    return one * turn.cos() + other * turn.sin()


class VariancePreserving(_Pipeline):
    """A network that predicts the noise, v or the sample, at the steps of a beta schedule."""

    steps: Tensor
    log_sigmas: Tensor

    def __init__(self, unet: Any, alphas_cumprod: Tensor, prediction: str) -> None:
        logs = ((1 / alphas_cumprod.double() - 1).log() / 2).float()
        # A schedule may begin with no noise, stand still, or end with no signal.
        usable = logs.isfinite() & (logs.diff(prepend=logs[:1] - 1) > 0)
        low, high = logs[usable][[0, -1]].exp().tolist()
        super().__init__(unet, (-1.0, 1.0), (low, high))
        self.prediction = prediction
        self.register_buffer("steps", usable.nonzero()[:, 0].float())
        self.register_buffer("log_sigmas", logs[usable])

    def _step_of(self, sigma: Tensor) -> Tensor:
        """Interpolate between the steps. Rounding would be off by a fifth at the lowest ones."""
        logs, level = self.log_sigmas, sigma.log().flatten().float()
        above = torch.searchsorted(logs, level).clamp(1, len(logs) - 1)
        share = ((level - logs[above - 1]) / (logs[above] - logs[above - 1])).clamp(0, 1)
        step = self.steps[above - 1].lerp(self.steps[above], share)
        return step.round().long() if self.unet.config.time_embedding_type == "learned" else step

    def _within(self, x: Tensor, sigma: Tensor) -> Tensor:
        spread = (1 + sigma.square()).sqrt()
        output = self._output(x / spread, self._step_of(sigma))
        if self.prediction == "epsilon":
            return x - sigma * output
        return (x / spread - sigma * output) / spread if self.prediction != "sample" else output

    def _meaning(self) -> str:
        return f"{super()._meaning()} {self.prediction}"


class VarianceExploding(_Pipeline):
    """A network that is told sigma and predicts the score, of images on [0, 1]."""

    def __init__(self, unet: Any, noise_range: tuple[float, float]) -> None:
        super().__init__(unet, (0.0, 1.0), noise_range)

    def _within(self, x: Tensor, sigma: Tensor) -> Tensor:
        return x + sigma.square() * self._output(x, sigma)


def load_pipeline(path: Path) -> LearnedPrior | None:
    """Load a pipeline's folder, which may also be named by its `unet` or a file in either."""
    folder = path if path.is_dir() else path.parent
    if path.is_file() and not path.name.startswith((WEIGHTS, "model_index.", "config.json")):
        return None
    folder = folder.parent if folder.name == "unet" else folder
    home = _home(folder)
    if not (_json(folder / "model_index.json") or "_class_name" in _json(home / "config.json")):
        return None
    require_plain(folder)
    scheduler = _scheduler(folder)
    unet, settings = _unet(home), scheduler.config
    learns_variance = str(settings.get("variance_type")).startswith("learned")
    channels, outputs = unet.config.in_channels, unet.config.out_channels
    require(
        outputs in (channels, channels * (1 + learns_variance)),
        f"{folder} gives {outputs} channels for {channels}, and its scheduler learns no variance. "
        "Give the scheduler that it was trained with.",
    )
    if type(scheduler).__name__ == "ScoreSdeVeScheduler":
        return VarianceExploding(unet, (settings.sigma_min, settings.sigma_max))
    prediction = settings.get("prediction_type", "epsilon")
    require(
        hasattr(scheduler, "alphas_cumprod")
        and prediction in PREDICTIONS
        and settings.get("timestep_type") != "continuous"
        and not settings.get("use_flow_sigmas"),
        f"{folder} has a {type(scheduler).__name__} whose noise levels are not those of a beta "
        f"schedule. Give a pipeline that predicts {', '.join(PREDICTIONS)} or, with a "
        "ScoreSdeVeScheduler, the score.",
    )
    return VariancePreserving(unet, scheduler.alphas_cumprod, prediction)


def _json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes())) if path.is_file() else {}
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). Download it again.") from error


def _home(folder: Path) -> Path:
    """Return the U-Net's folder. Early pipelines keep all of their files in one."""
    return folder / "unet" if (folder / "unet").is_dir() else folder


def require_plain(folder: Path) -> None:
    """Refuse a pipeline whose settings are not those of an unconditional U-Net of pixels."""
    parts, config = _json(folder / "model_index.json"), _json(_home(folder) / "config.json")
    present = {name for name, part in parts.items() if isinstance(part, list) and any(part)}
    coders = [
        name for name in ("vae", "vqvae", "movq") if name in present or (folder / name).exists()
    ]
    require(
        not coders,
        f"{folder} is a latent model, with a {''.join(coders[:1])}: it denoises codes and not "
        "images. Give a pixel-space pipeline.",
    )
    require(config, f"{folder} has no unet/config.json. Give the whole folder of a U-Net pipeline.")
    kind, channels = str(config.get("_class_name")), config.get("in_channels", 3)
    is_conditional = (
        "Condition" in kind
        or any("encoder" in name for name in present)
        or bool(config.get("num_class_embeds") or config.get("class_embed_type"))
        or channels > config.get("out_channels", 3)  # An image is stacked on the input.
    )
    require_scans(folder, 1 if channels == COLOURS else channels, is_conditional)
    require(kind == "UNet2DModel", f"{folder} holds a {kind}. Give a pipeline with a UNet2DModel.")


def _scheduler(folder: Path) -> Any:
    import diffusers  # Seconds to import.

    name = "scheduler_config.json"
    config = _json(folder / "scheduler" / name) or _json(folder / name)
    require(
        config,
        f"{folder} has no scheduler/{name}, so its noise levels are unknown. Save the one that it "
        f"was trained with, as in DDPMScheduler().save_pretrained('{folder / 'scheduler'}').",
    )
    kind = str(config.get("_class_name"))
    try:
        built = getattr(diffusers, kind) if kind.endswith("Scheduler") else None
        return built.from_config(config, return_unused_kwargs=False)  # type: ignore[union-attr]
    except Exception as error:
        raise InputError(
            f"{folder} has a scheduler, {kind}, that diffusers cannot build ({error}). Replace it "
            "with a DDPMScheduler of the same betas."
        ) from error


def _unet(home: Path) -> Any:
    from diffusers import UNet2DModel

    files = [*home.glob(f"{WEIGHTS}*.safetensors*"), *home.glob(f"{WEIGHTS}*.bin*")]
    require(files, f"{home} has no {WEIGHTS}.safetensors. Download the whole pipeline.")
    file = min(files, key=lambda file: (".bin" in file.suffixes, len(file.name)))
    fix = "Download it again: a clone without Git LFS has only a pointer."
    if file.suffix != ".json":  # The index of weights in several files.
        require(read_weights(file), f"{file} is damaged. {fix}")
    variant = [part for part in file.name.split(".") if part in ("fp16", "bf16", "ema", "non_ema")]
    unet, report = UNet2DModel.from_pretrained(
        home,
        variant=variant[0] if variant else None,
        use_safetensors=".safetensors" in file.suffixes,
        local_files_only=True,
        low_cpu_mem_usage=False,
        output_loading_info=True,
    )
    odd = [*report["missing_keys"], *report["unexpected_keys"]]
    require(not odd, f"{file} does not fit its config.json, as at {''.join(odd[:1])}. {fix}")
    require_finite(unet, file)
    return unet.float()
