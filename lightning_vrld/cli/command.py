"""What the commands with a model and data share: presets, `--output`, and errors as one line."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from jsonargparse import ArgumentError

from lightning_vrld.cli import console
from lightning_vrld.cli.folder import claim, holds_work
from lightning_vrld.cli.manifest import Manifest
from lightning_vrld.cli.options import Arguments, parser_for, settings_for
from lightning_vrld.config.files import is_preset
from lightning_vrld.errors import InputError
from lightning_vrld.system import ranks
from lightning_vrld.system.hardware import require_precision
from lightning_vrld.system.process import importing

if TYPE_CHECKING:
    from lightning.pytorch import Callback, Trainer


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
    trainer_defaults: ClassVar[dict[str, Any]] = {}
    starts_ranks: ClassVar[bool] = True
    """Whether it starts a process for each device, if no launcher has."""
    manifest: Manifest
    """The output folder's list of files, on the rank that has claimed the folder."""

    def __init__(self, arguments: Arguments) -> None:
        self.arguments, self.joined = arguments, False
        self.has_trainer = self.needs_trainer()
        self.parser = parser_for(self.name)
        with importing():
            console.configure(arguments.output, self.has_trainer)
            self._classes = self.classes()
            if self.has_trainer:
                from lightning_vrld.cli import launch

                launch.add_trainer_arguments(self.parser, **self.trainer_defaults)
        self.parse_arguments()
        self.instantiate_classes()

    def classes(self) -> tuple[type, type]:
        """Return the classes that take the `model.` and the `data.` options."""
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

    def parse_arguments(self) -> None:
        """Read what an earlier run passes on, the config files in order, then the rest."""
        parse, layers = partial(self.arguments.parse, self.parser), list(self.arguments.layers)
        self.config = parse(layers)
        if implied := self.implied_settings():
            last = max((n + 1 for n, (path, _) in enumerate(layers) if is_preset(path)), default=0)
            layers.insert(last, (Path("model"), implied))
            self.config = parse(layers)
        if inherited := self.inherited_settings():
            self.config = parse([(self.output / "config.yaml", inherited), *layers])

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
            self.model = self._classes[0](**vars(self.config_init.model))
            self.datamodule = self._classes[1](**vars(self.config_init.data))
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
