"""What the Lightning commands share: presets, `--output`, and errors as one line."""

import copy
import json
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import timedelta
from pathlib import Path
from typing import Any, ClassVar

import torch
from jsonargparse import ArgumentError, Namespace
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_vrld.errors import InputError
from lightning_vrld.nesting import flatten
from lightning_vrld.shell import console
from lightning_vrld.shell.configs import is_preset, named_values, settings_for, split_configs
from lightning_vrld.shell.folder import claim
from lightning_vrld.shell.listing import own_options


def _drop_stale_options(config: Namespace, method: str | None) -> None:
    """Keep one method's options from passing to another, whose `step_size` means something else."""
    if method and method != config.get("model.method", method):
        config["model.options"] = None


def _parse(
    parser: LightningArgumentParser,
    layers: Sequence[tuple[Path, dict[str, Any]]],
    arguments: list[str],
) -> Namespace:
    """Apply each file's settings to the defaults, and then the command line's."""
    config, source = parser.get_defaults(), ""
    try:
        for path, settings in layers:
            source = f"{path}: "
            _drop_stale_options(config, flatten(settings).get("model.method"))
            config = parser.parse_object(copy.deepcopy(settings), config)
        source = ""
        _drop_stale_options(config, dict(named_values(arguments)).get("model.method"))
        return parser.parse_args(arguments, config)
    except ArgumentError as error:
        raise InputError(f"{source}{error}") from error


class Command(LightningCLI):
    """Parses a command's arguments, and builds its module, its data and its trainer."""

    name: ClassVar[str]
    module: ClassVar[type[LightningModule]]
    data: ClassVar[type[LightningDataModule]]
    products: Sequence[str]
    """What the command writes under `--output`."""
    free: Sequence[str]
    """Options that may change between a run and its continuation."""

    def __init__(self, arguments: Sequence[str]) -> None:
        console.configure()
        self.arguments = arguments
        super().__init__(
            self.module,
            self.data,
            save_config_callback=None,
            seed_everything_default=0,
            trainer_defaults={
                "use_distributed_sampler": False,
                "enable_model_summary": False,
                "enable_checkpointing": False,
            },
            parser_kwargs={"prog": f"python -m lightning_vrld {self.name}", "exit_on_error": False},
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def execute(self) -> None:
        """Do the work, continuing the output folder's run if it has one."""
        raise NotImplementedError

    @property
    def output(self) -> Path:
        """The output folder."""
        return Path(self.config.output).expanduser()

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """Add the options that belong to neither the module nor the data."""
        for option in own_options(self.name):
            switch: dict[str, Any] = {"nargs": "?", "const": True} if option.type is bool else {}
            parser.add_argument(
                f"--{option.name}", type=option.type, default=option.default, **switch
            )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Read what an earlier run passes on, the config files in order, then the rest."""
        paths, rest = split_configs(self.arguments)
        layers = [(path, self.layer(path)) for path in paths]
        self.config = _parse(parser, layers, rest)
        if implied := self.implied_settings():
            last = max((n + 1 for n, path in enumerate(paths) if is_preset(path)), default=0)
            layers.insert(last, (Path("model"), implied))
            self.config = _parse(parser, layers, rest)
        if inherited := self.inherited_settings():
            self.config = _parse(parser, [(self.output / "config.yaml", inherited), *layers], rest)

    def layer(self, path: Path) -> dict[str, Any]:
        """Return the settings of a config file or preset."""
        return settings_for(self.name, path)

    def implied_settings(self) -> dict[str, Any]:
        """Return what follows from the options. It wins over presets, but not over the user."""
        return {}

    def inherited_settings(self) -> dict[str, Any]:
        """Return what an earlier run sets in place of today's defaults."""
        return {}

    def instantiate_classes(self) -> None:
        """Build the classes, keeping the message of a refused setting as it was raised."""
        try:
            super().instantiate_classes()
        except (ValueError, ArgumentError) as error:
            cause: BaseException | None = error
            while cause and not isinstance(cause, InputError):
                cause = cause.__cause__
            raise cause or error from None

    def instantiate_trainer(self, callbacks: Sequence[Callback] = (), **kwargs: Any) -> Trainer:
        """Build the trainer, logging to `tensorboard/` unless another logger is set."""
        given = self.config_init.trainer.callbacks or []
        if self._runs_ddp():
            # Ranks may wait hours for each other's last slice. A dead rank is noticed all the same.
            kwargs["strategy"] = DDPStrategy(timeout=timedelta(days=7))
        kwargs["callbacks"] = [*(given if isinstance(given, list) else [given]), *callbacks]
        if "logger" not in kwargs and self.config.trainer.logger in (None, True):
            logger = TensorBoardLogger(self.output / "tensorboard", "", "", default_hp_metric=False)
            kwargs["logger"] = logger
        try:
            return super().instantiate_trainer(default_root_dir=self.output, **kwargs)
        except (MisconfigurationException, ValueError) as error:
            raise InputError(f"trainer: {error}") from error

    def _runs_ddp(self) -> bool:
        given, devices = self.config.trainer, self.config.trainer.devices
        several = len(devices) > 1 if isinstance(devices, list) else devices not in (1, "1")
        if devices in ("auto", -1, "-1"):
            several = given.accelerator != "cpu" and torch.cuda.device_count() > 1
        return given.strategy in (("ddp", "auto") if several or given.num_nodes > 1 else ("ddp",))

    def settings(self) -> dict[str, Any]:
        """Return the resolved settings as plain values."""
        settings: dict[str, Any] = json.loads(
            self.parser.dump(self.config, "json", skip_unset=False)
        )
        del settings["overwrite"]  # Running a saved config again must not delete its results.
        return settings

    def claim_output(self) -> AbstractContextManager[None]:
        """Hold the output folder for the length of the run."""
        if not self.trainer.is_global_zero:
            return nullcontext()
        return claim(
            self.output,
            self.settings(),
            command=self.name,
            products=self.products,
            free=("output", "trainer.*", *self.free),
            overwrite=self.config.overwrite,
            check=self.check_earlier_run,
        )

    def check_earlier_run(self) -> None:
        """Refuse to continue the output folder's run, for any reason beyond changed settings."""
