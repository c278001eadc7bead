"""The `model.` and `data.` options of `fit`."""

from dataclasses import dataclass, field
from typing import Literal

from lightning_vrld.errors import require, require_positive


@dataclass(frozen=True)
class NetworkSpec:
    """All that is needed to rebuild a prior. It is stored beside the weights.

    Args:
        channels: 1 for real images, 2 for the real and imaginary parts of complex ones.
        widths: Feature channels at each level of the U-Net.
        layers_per_level: Residual blocks at each level.
        attention_levels: The levels, counted from 0, that use self-attention.
        patch_size: Side of the pixel squares folded into channels at the input.
        groups: GroupNorm groups. Must divide every width.
        sigma_min: The smallest noise level trained on.
        sigma_max: The largest noise level trained on.
        peak_quantile: The quantile of an image's magnitude that is scaled to 1.
        temperature: How far the fast sampler widens this prior. It plays no part in training.
        relative_phase: Learn complex images without their smooth phase, which `predict` then
            leaves to the coil maps. That is much less to learn.
        any_orientation: Let samplers mirror and transpose the image from level to level, so that
            the network's errors partly cancel. It needs `data.augment`.
        form: `edm` is diffusers' U-Net with its input, skip and output scaled by sigma, as in
            Karras et al. 2022. `plain` is scaled alike, but has convolutions alone and is faster.
            `paper` is the paper's network, which takes images as they are and predicts the score.
    """

    channels: int = 1
    widths: list[int] = field(default_factory=lambda: [32, 32, 64])
    layers_per_level: int = 1
    attention_levels: list[int] = field(default_factory=list)
    patch_size: int = 2
    groups: int = 8
    sigma_min: float = 0.005
    sigma_max: float = 348.0
    peak_quantile: float = 0.995
    temperature: float = 1.0
    relative_phase: bool = False
    any_orientation: bool = False
    form: Literal["edm", "plain", "paper"] = "edm"

    def __post_init__(self) -> None:
        option = "model.network."
        require(self.channels in (1, 2), f"{option}channels must be 1 or 2, not {self.channels}.")
        require(
            self.form in ("edm", "plain", "paper"),
            f"{option}form must be edm, plain or paper, not {self.form}.",
        )
        require(
            self.form != "plain" or not self.attention_levels,
            f"The plain form has no attention. Leave out {option}attention_levels.",
        )
        require_positive(
            option,
            layers_per_level=self.layers_per_level,
            patch_size=self.patch_size,
            groups=self.groups,
            sigma_min=self.sigma_min,
            temperature=self.temperature,
        )
        require(
            self.widths and all(width > 0 and width % self.groups == 0 for width in self.widths),
            f"{option}widths must be multiples of groups ({self.groups}), not {self.widths}.",
        )
        require(
            set(self.attention_levels) <= set(range(len(self.widths))),
            f"{option}attention_levels must lie between 0 and {len(self.widths) - 1}.",
        )
        require(self.sigma_min < self.sigma_max, f"{option}sigma_max must be above sigma_min.")
        require(0 < self.peak_quantile <= 1, f"{option}peak_quantile must lie in (0, 1].")
        require(
            self.channels == 2 or not self.relative_phase,
            f"{option}relative_phase is for complex images. Set {option}channels to 2.",
        )


@dataclass(frozen=True)
class TrainingOptions:
    """The network, and how it is trained.

    Args:
        network: The architecture, noise range and scaling.
        levels: The number of geometric noise levels.
        learning_rate: The highest rate. It rises over the first 2% of steps, then falls to zero.
        average_decay: The decay of the averaged weights, which are validated and exported.
        seed: Seeds the noise.
        start: A prior to fine-tune: a bundled one, what `fit` wrote, or the paper's. The command
            takes its architecture and scaling over a preset's. Unset: none.
        jitter: The relative error in the noise level that the network is told. A network that can
            trust it takes any excess for detail, and chains then lock that noise in.
        draws: The times that each crop is used on average, in later steps and with other noise. A
            step takes this many times `data.batch_size`. It keeps a GPU busy where varying the
            crops cannot.
        weight_decay: The share of the inner kernels that a step takes away, over the learning rate.
            Long runs need about 0.1.
        compile: Pass the network through `torch.compile`, which takes a minute at first.
    """

    network: NetworkSpec = NetworkSpec()
    levels: int = 1000
    learning_rate: float = 2e-3
    average_decay: float = 0.999
    seed: int = 0
    start: str | None = None
    jitter: float = 0.0
    draws: int = 1
    weight_decay: float = 0.0
    compile: bool = False

    def __post_init__(self) -> None:
        require_positive(
            "model.", levels=self.levels, learning_rate=self.learning_rate, draws=self.draws
        )
        require(0 <= self.average_decay < 1, "model.average_decay must lie in [0, 1).")
        require(0 <= self.jitter < 1, "model.jitter must lie in [0, 1).")
        require(0 <= self.weight_decay <= 1, "model.weight_decay must lie in [0, 1].")


@dataclass(frozen=True)
class TrainingDataOptions:
    """Images to train a prior on.

    Args:
        path: Files or folders of images, fastMRI volumes or 2DeteCT reconstructions. Folders named
            `train` and `val` give the split, and `test` is left out. Unset: an embedded slice.
        image_size: Resize each slice so that its longer side has this many pixels.
        crop_size: The side of the training crops. Unset: whole slices of `image_size`.
        batch_size: Crops a step, on each device.
        steps_per_epoch: Batches between validations and checkpoints.
        augment: Zoom, turn, flip and brighten at random.
        max_slices: Train on the first so many slices.
        validation_slices: Validate on at most so many slices.
        cached_slices: Keep at most so many slices in memory, in each worker.
        workers: Processes that read data.
        axes: The axes of NumPy arrays, such as `hws` for slices last.
        mode: The 2DeteCT mode.
        channels: 1 reads finished images. 2 makes complex images from fully sampled k-space.
        peak_quantile: The quantile of each slice that is scaled to 1.
        seed: Seeds the order and the crops.
        made_up_phase: Train a complex prior on magnitude images, by making up their phase.
        vary: The share of slices whose contrast, shading, resolution and noise are changed.
        objects: The share of crops that show synthetic foams, grains and discs with holes.
        shares: How often to draw from each of `path`. Unset: each slice equally often.
        relative_phase: Take the smooth phase out of complex images.
        real_share: The share of slices that stay as they are under synthetic, relative phase, so
            that the prior also serves images known to be real.
    """

    path: str | list[str] | None = None
    image_size: int | None = 256
    crop_size: int | None = 80
    batch_size: int = 5
    steps_per_epoch: int = 1000
    augment: bool = True
    max_slices: int | None = None
    validation_slices: int = 16
    cached_slices: int = 0
    workers: int = 0
    axes: str | None = None
    mode: Literal[1, 2, 3] = 2
    channels: int = 1
    peak_quantile: float = 0.995
    seed: int = 0
    made_up_phase: bool = False
    vary: float = 0.0
    objects: float = 0.0
    shares: list[float] | None = None
    relative_phase: bool = False
    real_share: float = 0.2

    def __post_init__(self) -> None:
        require_positive(
            "data.",
            image_size=self.image_size,
            crop_size=self.crop_size,
            batch_size=self.batch_size,
            steps_per_epoch=self.steps_per_epoch,
            max_slices=self.max_slices,
            validation_slices=self.validation_slices,
        )
        require(self.workers >= 0, f"data.workers cannot be negative, as {self.workers} is.")
        require(
            self.crop_size or self.image_size,
            "Set data.crop_size or data.image_size: a batch needs images of one size.",
        )
        for name in ("vary", "objects", "real_share"):
            share = getattr(self, name)
            require(0 <= share <= 1, f"data.{name} is a share from 0 to 1, not {share}.")
        require(
            self.channels == 2 or not self.made_up_phase,
            "data.made_up_phase makes complex images. Add --model.network.channels 2.",
        )
        require(
            self.path or not self.from_kspace,
            "A complex prior needs --data.path: fully sampled k-space, or images with "
            "--data.made_up_phase true.",
        )
        require(
            not (self.objects and self.from_kspace),
            "data.objects have no phase. Set it to 0, or train on images with data.made_up_phase.",
        )

    @property
    def from_kspace(self) -> bool:
        """Whether images are made from fully sampled k-space."""
        return self.channels == 2 and not self.made_up_phase
