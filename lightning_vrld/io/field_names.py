"""What people call flat and dark fields, in the names of files, folders and arrays."""

import re
from typing import Literal

Kind = Literal["flats", "darks"]

_KINDS: dict[Kind, str] = {
    "darks": "dark|black|offset|bias|drk|df|dc|di",
    "flats": "flat|white|bright|open|empty|blank|reference|refhst|ref|gain|air|ff|ob|io",
}
_EITHER = "background|bkg|bak|bg"
"""Some call their flats so, and some their darks."""
_FILLER = "beam|field|current|image|frame|data|before|after|pre|post|start|end|mean|avg|median"
_PLAIN = re.compile(f"(({'|'.join(_KINDS.values())}|{_EITHER}|{_FILLER})s?)+")
_GLUED: dict[Kind, str] = {"darks": "dark", "flats": "flat|white|bright|open.?beam"}
"""These also count within a longer word, as in `sampleflat`."""


def words(name: str) -> list[str]:
    """Split a name into its words, in lower case."""
    return re.findall("[a-z]+", re.sub("(?<![a-z])i0", "io ", name.lower()))


def is_plain(word: str) -> bool:
    """Say whether a word tells nothing but which field it is, and when it was taken."""
    return bool(_PLAIN.fullmatch(word))


def kind_of(name: str, known: str = "", plainly: bool = True) -> Kind | Literal["either"] | None:
    """Say which field a name is of.

    Args:
        name: A file's, a folder's or an array's.
        known: The scan's names. Their words do not count, as a sample may be a `flatworm`.
        plainly: Whether any other word speaks against it, as in `white_oak`.
    """
    rest = " ".join(words(name))
    if not all(map(is_plain, rest.split())):
        for word in sorted(set(words(known)), key=len, reverse=True):
            rest = re.sub(rf"\b{word}" if len(word) > 3 else rf"\b{word}\b", " ", rest, count=1)
    if plainly and not all(map(is_plain, rest.split())):
        return None
    for kind, names in _KINDS.items():
        if re.search(rf"\b({_FILLER})*({names})s?({_FILLER}|s)*\b|{_GLUED[kind]}", rest):
            return kind
    return "either" if re.search(rf"\b({_EITHER})s?\b", rest) else None
