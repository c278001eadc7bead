"""What `KSpace` and `Sinogram` share: keywords in place of options, and arrays for files."""

from collections.abc import Collection
from dataclasses import fields
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_vrld.config import DataOptions
from lightning_vrld.config.keywords import built, naming_keywords
from lightning_vrld.config.scans import TABLES
from lightning_vrld.core.slices import Array
from lightning_vrld.errors import InputError, require
from lightning_vrld.io.bart import named_file
from lightning_vrld.measurements.base import Measurement

Data = ArrayLike | torch.Tensor


class Measured(Measurement):
    """A scan that a scanner has measured. Its options are those of the group of its `name`."""

    array_options: ClassVar[tuple[str, ...]]
    """The options that take an array as well as a file."""

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        *,
        axes: str | None = None,
        key: str | int | None = None,
        **options: Any,
    ) -> Self:
        """Open a file, or a folder that holds one scan. `key` chooses among a file's arrays."""
        require(
            isinstance(path, str | PathLike),
            f"path is {type(path).__name__}. For an array, use KSpace or Sinogram.",
        )
        with naming_keywords():
            data, arrays = cls._sorted(options, path=named_file(str(path)), axes=axes, key=key)
            require(
                "trajectory" not in arrays,
                "The trajectory of a file is a file too. Give its path, or give both as arrays.",
            )
            scans = cls.open(data, arrays)
        require(len(scans) == 1, f"{path} holds {len(scans)} scans. Read one at a time.")
        return scans[0]

    @classmethod
    def keywords(cls) -> set[str]:
        """List the keywords of this kind."""
        group = fields(getattr(DataOptions, cls.name))
        return {*cls.shaped_by, *(field.name for field in group)} - {cls.name}

    @classmethod
    def stray(cls, names: Collection[str]) -> dict[str, str]:
        """Return those keywords that only another kind takes, each with that kind's name."""
        return {
            name: other.__name__
            for other in Measured.__subclasses__()
            for name in other.keywords() - cls.keywords()
            if name in names
        }

    @classmethod
    def _sorted(cls, keywords: dict[str, Any], **data: Any) -> tuple[DataOptions, dict[str, Array]]:
        """Sort keywords into the command's options, and the arrays that stand in for files."""
        if stray := cls.stray(keywords):
            name, kind = min(stray.items())
            raise InputError(f"{name} is a keyword of {kind}, not {cls.__name__}.")
        group, arrays = {}, {}
        for name, value in keywords.items():
            if name in cls.shaped_by and name != cls.name:
                data |= {} if value is None else {name: value}
            elif value is None or isinstance(value, str | PathLike):
                group[name] = value
            elif name in cls.array_options:
                arrays[name] = numbers(value, name)
            else:
                values = numbers(value, name)
                group[name] = (values if name in TABLES else values.squeeze()).tolist()
        settings = built(type(getattr(DataOptions, cls.name)), group, ("axes", *cls.keywords()))
        return built(DataOptions, {"scan": cls.name, cls.name: settings, **data}), arrays

    def settings(self) -> dict[str, Any]:
        """Mark the options that were given an array."""
        settings = super().settings()
        settings[self.name] |= dict.fromkeys(self.arrays.keys() & self.array_options, "an array")
        return settings


def numbers(data: Any, name: str) -> Array:
    """Return an array of numbers, from NumPy, torch on any device, or a list."""
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu()
        wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
        data = data.to(wider.get(data.dtype, data.dtype)).numpy(force=True)
    hint = "For a file, use read()." if isinstance(data, str | PathLike) else "Give an array."
    try:
        values = np.ma.filled(data, 0)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths. {hint}") from error
    require(
        values.dtype.kind in "biufc", f"{name} holds {type(data).__name__}, not numbers. {hint}"
    )
    return np.asarray(values)
