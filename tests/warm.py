"""What the fork server does once, and each command would otherwise do for itself."""

import gc
import importlib

from lightning_vrld.system.process import keep_freed_memory

MODULES = (
    *("tests.forked", "diffusers.models.unets.unet_2d", "docstring_parser", "pytest"),
    *("matplotlib.backends.backend_agg", "skimage.metrics.simple_metrics", "scipy.optimize"),
    *(f"lightning_vrld.cli.{name}" for name in ("predict", "fit", "tune", "compare")),
)

keep_freed_memory()
gc.disable()
for module in MODULES:
    importlib.import_module(module)
gc.freeze()
gc.enable()
