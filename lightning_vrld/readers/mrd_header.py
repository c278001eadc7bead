"""Fields of ISMRMRD's XML header, which fastMRI's files hold too.

The `ismrmrd` package's own parser refuses a header that strays from its schema, as many do, and
its messages quote values, which may be the patient's. So only the fields in use are looked up.
"""

from xml.etree.ElementTree import Element


def text(element: Element | None, path: str) -> str:
    """Return the text at a path, or none."""
    found = None if element is None else element.findtext("{*}" + path.replace("/", "/{*}"))
    return (found or "").strip()


def numbers(element: Element | None, group: str, *names: str) -> tuple[float, ...] | None:
    """Read some fields of a group, or nothing if any is absent."""
    texts = [text(element, f"{group}/{name}") for name in names]
    return tuple(map(float, texts)) if all(texts) else None
