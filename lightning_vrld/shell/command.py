"""What the Lightning commands share: presets, `--output`, and errors as one line."""

import copy
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, ClassVar

from jsonargparse import ArgumentError, Namespace
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_vrld import ranks, tracebacks
from lightning_vrld.errors import InputError
from lightning_vrld.files import EVENTS_SUFFIX
from lightning_vrld.hardware import require_precision
from lightning_vrld.nesting import flatten
from lightning_vrld.shell import console, launch
from lightning_vrld.shell.configs import is_preset, named_values, settings_for, split_configs
from lightning_vrld.shell.folder import claim, holds_work
from lightning_vrld.shell.listing import own_options
from lightning_vrld.shell.manifest import Manifest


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


def _first_cause(error: Exception) -> BaseException:
    """Return a fault as a constructor raised it, before the parser wrapped it."""
    cause: BaseException | None = error
    while cause and not isinstance(cause, InputError):
        cause = cause.__cause__
    return cause or error


@contextmanager
def _naming_the_trainer() -> Iterator[None]:
    try:
        yield
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"trainer: {error}") from error


class Command(LightningCLI):
    """Parses a command's arguments, and builds its module, its data and its trainer."""

    name: ClassVar[str]
    module: ClassVar[type[LightningModule]]
    data: ClassVar[type[LightningDataModule]]
    products: Sequence[str]
    """The names that the command takes at the top of `--output`."""
    free: Sequence[str]
    """Options that may change between a run and its continuation."""
    starts_ranks: ClassVar[bool] = True
    """Whether it starts a process for each device, if no launcher has."""
    manifest: Manifest
    """The output folder's list of files, on the rank that has claimed the folder."""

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

    def files(self) -> list[Path]:
        """List the files that this run may write, but for its logs and its work in progress."""
        raise NotImplementedError

    def inputs(self) -> Iterable[Path]:
        """List the files that this run reads."""
        raise NotImplementedError

    @property
    def output(self) -> Path:
        """The output folder."""
        return Path(self.config.output).expanduser()

    @property
    def is_idle(self) -> bool:
        """Whether this is a further rank that has not met the first, as Lightning is to do that."""
        return not (self.joined or self.trainer.is_global_zero)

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
        layers = [(path, settings_for(self.name, path)) for path in paths]
        self.config = _parse(parser, layers, rest)
        if implied := self.implied_settings():
            last = max((n + 1 for n, path in enumerate(paths) if is_preset(path)), default=0)
            layers.insert(last, (Path("model"), implied))
            self.config = _parse(parser, layers, rest)
        if inherited := self.inherited_settings():
            self.config = _parse(parser, [(self.output / "config.yaml", inherited), *layers], rest)

    def stored_settings(self) -> dict[str, Any]:
        """Return the settings of the run that this one would continue, if there is one."""
        saved = self.output / "config.yaml"
        continues = not self.config.overwrite and saved.is_file() and holds_work(self.output)
        return settings_for(self.name, saved) if continues else {}

    def implied_settings(self) -> dict[str, Any]:
        """Return what follows from the options. It wins over presets, but not over the user."""
        return {}

    def inherited_settings(self) -> dict[str, Any]:
        """Return what an earlier run sets in place of today's defaults."""
        return {}

    def instantiate_classes(self) -> None:
        """Bring the ranks together, so that they share the reading, and build the classes."""
        tracebacks.keep_in(self.output)
        require_precision(self.config.trainer.precision, training=self.name == "fit")
        with _naming_the_trainer():
            self.joined = launch.join(self.config.trainer, self.starts_ranks)
        with ranks.in_step():
            try:
                self.config_init = self.parser.instantiate(self.config)
            except (ValueError, ArgumentError) as error:
                raise _first_cause(error) from None
            self.model, self.datamodule = self.config_init.model, self.config_init.data
            self.trainer = self.instantiate_trainer()

    def instantiate_trainer(self, callbacks: Sequence[Callback] = (), **kwargs: Any) -> Trainer:
        """Build the trainer, logging to `tensorboard/` unless another logger is set."""
        given = self.config_init.trainer.callbacks or []
        kwargs |= launch.layout(self.config_init.trainer)
        kwargs["callbacks"] = [*(given if isinstance(given, list) else [given]), *callbacks]
        if "logger" not in kwargs and self.config.trainer.logger in (None, True):
            options: dict[str, Any] = {"default_hp_metric": False, "filename_suffix": EVENTS_SUFFIX}
            kwargs["logger"] = TensorBoardLogger(self.output / "tensorboard", "", "", **options)
        with _naming_the_trainer():
            return super().instantiate_trainer(default_root_dir=self.output, **kwargs)

    def settings(self) -> dict[str, Any]:
        """Return the resolved settings as plain values."""
        settings: dict[str, Any] = json.loads(
            self.parser.dump(self.config, "json", skip_unset=False)
        )
        del settings["overwrite"]  # Running a saved config again must not delete its results.
        return settings

    @contextmanager
    def claim_output(self) -> Iterator[None]:
        """Hold the output folder for the length of the run. If the first rank cannot, all stop."""
        with ExitStack() as held:
            with ranks.in_step():
                self.check_settings()
                if self.trainer.is_global_zero:
                    self.manifest = held.enter_context(self._claim())
            yield

    def _claim(self) -> AbstractContextManager[Manifest]:
        return claim(
            self.output,
            self.settings(),
            products=self.products,
            files=self.files(),
            inputs=self.inputs(),
            free=("output", "trainer.*", *self.free),
            overwrite=self.config.overwrite,
            check=self.check_earlier_run,
        )

    def check_settings(self) -> None:
        """Refuse settings that do not go together, before anything is written."""

    def check_earlier_run(self) -> None:
        """Refuse to continue the output folder's run, for any reason beyond changed settings."""
