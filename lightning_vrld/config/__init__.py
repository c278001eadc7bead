"""Every option and its default, stated once. Nothing here loads torch, so help is quick."""

import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

from lightning_vrld.config.sampling import LikelihoodSettings, ModelOptions, Runtime
from lightning_vrld.config.scans import DataOptions, KspaceSettings, MaskSettings, SinogramSettings
from lightning_vrld.config.training import NetworkSpec, TrainingDataOptions, TrainingOptions

P = ParamSpec("P")
T = TypeVar("T")


def takes(
    options: Callable[P, T],
) -> Callable[[Callable[[Any, T], None]], Callable[Concatenate[Any, P], None]]:
    """Have a constructor take the fields of a dataclass of options, and receive them as one."""

    def decorate(init: Callable[[Any, T], None]) -> Callable[Concatenate[Any, P], None]:
        def constructor(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> None:
            init(self, options(*args, **kwargs))

        # For `help`, and for editors and parsers.
        signature = inspect.signature(options.__init__)
        vars(constructor)["__signature__"], constructor.__doc__ = signature, options.__doc__
        return constructor

    return decorate
