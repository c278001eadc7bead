"""What the commands with a model and data share: presets, `--output`, and errors as one line."""

import copy
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from jsonargparse import ActionConfigFile, ArgumentError, ArgumentParser, Namespace

from lightning_vrld import tracebacks
from lightning_vrld.cli import console
from lightning_vrld.cli.configs import is_preset, named_values, settings_for, split_configs
from lightning_vrld.cli.folder import claim, holds_work
from lightning_vrld.cli.listing import own_options
from lightning_vrld.cli.manifest import Manifest
from lightning_vrld.errors import InputError
from lightning_vrld.nesting import flatten
from lightning_vrld.system import ranks
from lightning_vrld.system.hardware import require_precision
from lightning_vrld.system.process import importing

if TYPE_CHECKING:
    from lightning.pytorch import Callback, Trainer


def _drop_stale_options(config: Namespace, method: str | None) -> None:
    """Keep one method's options from passing to another, whose `step_size` means something else."""
    if method and method != config.get("model.method", method):
        config["model.options"] = None


def _parse(
    parser: ArgumentParser,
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


class Command:
    """Parses a command's arguments, and builds its model, its data and its trainer.

    Lightning takes longer to import than some work takes, so it is imported only for a trainer.
    """

    name: ClassVar[str]
    model: Any
    datamodule: Any
    trainer: "Trainer"
    products: Sequence[str]
    """The names that the command takes at the top of `--output`."""
    free: Sequence[str]
    """Options that may change between a run and its continuation."""
    starts_ranks: ClassVar[bool] = True
    """Whether it starts a process for each device, if no launcher has."""
    manifest: Manifest
    """The output folder's list of files, on the rank that has claimed the folder."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self.arguments, self.joined = arguments, False
        self.has_trainer = self.needs_trainer()
        self.parser = ArgumentParser(f"python -m lightning_vrld {self.name}", exit_on_error=False)
        with importing():
            console.configure(self.has_trainer)
            self.add_arguments_to_parser(self.parser)
        self.parse_arguments(self.parser)
        self.instantiate_classes()

    @classmethod
    def classes(cls, has_trainer: bool = True) -> tuple[type, type]:
        """Return the classes whose arguments are the `model.` and the `data.` options."""
        raise NotImplementedError

    def needs_trainer(self) -> bool:
        """Say, from the arguments alone, whether the work runs under a trainer."""
        return True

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
    def is_first(self) -> bool:
        """Whether this is the first rank, or the only one."""
        return not self.has_trainer or self.trainer.is_global_zero

    @property
    def is_idle(self) -> bool:
        """Whether this is a further rank that has not met the first, as Lightning is to do that."""
        return not (self.joined or self.is_first)

    def add_arguments_to_parser(self, parser: ArgumentParser) -> None:
        """Add the options of the classes, and those of the command itself."""
        parser.add_argument("-c", "--config", action=ActionConfigFile)  # It brings --print_config.
        parser.add_argument("--seed_everything", type=bool | int, default=0)
        if self.has_trainer:
            from lightning_vrld.cli import launch

            launch.add_trainer_arguments(parser)
        for key, kind in zip(("model", "data"), self.classes(self.has_trainer), strict=True):
            parser.add_class_arguments(kind, key, fail_untyped=False, sub_configs=True)
        for option in own_options(self.name):
            switch: dict[str, Any] = {"nargs": "?", "const": True} if option.type is bool else {}
            parser.add_argument(
                f"--{option.name}", type=option.type, default=option.default, **switch
            )

    def parse_arguments(self, parser: ArgumentParser) -> None:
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
        if self.has_trainer:
            from lightning_vrld.cli import launch

            require_precision(self.config.trainer.precision, training=self.name == "fit")
            self.config.seed_everything = launch.seeded(self.config.seed_everything)
            self.joined = launch.join(self.config.trainer, self.starts_ranks)
        with ranks.in_step():
            try:
                self.config_init = self.parser.instantiate(self.config)
            except (ValueError, ArgumentError) as error:
                raise _first_cause(error) from None
            self.model, self.datamodule = self.config_init.model, self.config_init.data
            if self.has_trainer:
                self.trainer = self.instantiate_trainer()

    def instantiate_trainer(self, callbacks: Sequence["Callback"] = (), **kwargs: Any) -> "Trainer":
        """Build the trainer, with these callbacks after the user's."""
        from lightning_vrld.cli import launch

        return launch.trainer(self.config_init.trainer, self.output, callbacks, **kwargs)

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
                if self.is_first:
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
