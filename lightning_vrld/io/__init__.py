"""One file a format, and in `formats` their table."""

import sys
from contextlib import suppress


def _import_gdcm() -> None:
    """Import it before pydicom does. It takes any folder named `dl` for a module of Python 2's."""
    hidden = [name for name in ("dl", "DLFCN") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        with suppress(ImportError):
            import gdcm
    finally:
        for name in hidden:
            del sys.modules[name]


_import_gdcm()
