"""Read YAML as people type, paste and save it, and write it so that it reads back."""

import logging
import re
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from lightning_vrld.errors import InputError, require
from lightning_vrld.nesting import flatten
from lightning_vrld.system.files import read_text

log = logging.getLogger(__name__)

_ODD = "\u00a0\u2000-\u200a\u202f\u3000"
"""Spaces that web pages and word processors put in, and that YAML takes for letters."""
_GAP = f"[ \t{_ODD}]"
_LIST = r"""[\[{][^'"/\\\n]*$"""
"""The rest of a line, if it is in brackets and holds no quotes and no paths."""
_LAYOUT = re.compile(
    rf"^(?:{_GAP}|-)*(?:[\w.]+{_GAP}*:{_GAP}*(?:{_LIST})?)?|{_GAP}+(?=#\s|\r?$)", re.MULTILINE
)
"""What comes before a value, and the gap after it."""


def load_yaml(path: Path) -> Any:
    """Read YAML in any encoding. Odd spaces count as plain ones, except within a value."""
    text, is_certain = read_text(path)
    text = _LAYOUT.sub(lambda layout: re.sub(f"[{_ODD}]", " ", layout[0]), text)
    try:
        content = yaml.safe_load(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}{f', line {mark.line + 1},' if mark else ''} is not valid YAML: "
            f"{getattr(error, 'problem', error)}. Indent with spaces, and put Windows paths in "
            "single quotes."
        ) from error
    if not is_certain and isinstance(content, dict):
        for option, value in flatten(content).items():
            _own_up(path, option, str(value))
    return content


def dump_yaml(content: Any) -> str:
    """Return readable YAML. Odd spaces are escaped, so that none is taken for layout."""
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
    return yaml.safe_dump(content, sort_keys=False) if re.search(f"[{_ODD}]", text) else text


@cache  # A command reads its configs more than once.
def _own_up(path: Path, option: str, value: str) -> None:
    """Say how a value was read, if it depends on the code page."""
    fix = "Save the file as UTF-8."
    require("\N{REPLACEMENT CHARACTER}" not in value, f"{path}: {option} cannot be read. {fix}")
    if not value.isascii():
        log.warning("Warning: %s is in a code page. %s is read as %s. %s", path, option, value, fix)
