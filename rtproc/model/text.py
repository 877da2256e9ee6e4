"""Keeping text from streams and users harmless in logs, terminals and file names."""

import re

from rtproc.model.limits import MAX_NAME_CHARACTERS


def printable(text: str, limit: int = MAX_NAME_CHARACTERS) -> str:
    """One line with no control characters, cut to `limit`."""
    return "".join(c if c.isprintable() else "?" for c in text[:limit])


def file_name_part(text: str, default: str = "radar") -> str:
    """Letters, digits, `-` and `_` only, so that a name cannot leave its folder."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_-")[:48] or default
