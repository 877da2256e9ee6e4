"""The commented site file that `rtproc config` prints, made from the settings themselves."""

import inspect
import json
import textwrap
import typing
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic.fields import FieldInfo

from rtproc.model.settings import Settings

_BOUNDS = {"ge": "from", "gt": "above", "le": "up to", "lt": "below"}
_HEAD = """\
# rtproc site file. Every line is optional: remove the # before a setting to change it.
# A setting is shown with its default, or with an example if it has none.
# Check the file with `rtproc config FILE`.
"""


class Entry(NamedTuple):
    key: str
    meaning: str
    value: str  # in TOML: the default, or an example if there is none
    is_example: bool


def sections() -> Iterator[tuple[str, str, list[Entry]]]:
    """Each section's name, summary and settings."""
    for name, section in Settings.model_construct():
        entries = []
        for key, field in type(section).model_fields.items():
            value = getattr(section, key)
            shown = field.examples[0] if value is None and field.examples else value
            meaning = " ".join([field.description or "", *_remarks(field)])
            entries.append(Entry(key, meaning, toml_value(shown), value is None))
        yield name, inspect.cleandoc(type(section).__doc__ or "").splitlines()[0], entries


def site_template() -> str:
    lines = [_HEAD]
    for name, summary, entries in sections():
        lines.append(f"\n[{name}]\n## {summary}")
        for entry in entries:
            text = entry.meaning + (" (Example.)" if entry.is_example else "")
            lines += ["", *(f"## {line}" for line in textwrap.wrap(text, 96))]
            lines.append(f"# {entry.key} = {entry.value}")
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {toml_value(inner)}" for key, inner in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(value, default=str)


def _remarks(field: FieldInfo) -> Iterator[str]:
    for kind in (field.annotation, *typing.get_args(field.annotation)):
        if typing.get_origin(kind) is typing.Literal:
            yield f"One of {', '.join(map(str, typing.get_args(kind)))}."
        elif isinstance(kind, type) and hasattr(kind, "__members__"):
            yield f"One of {', '.join(map(str, kind.__members__.values()))}."
    bounds = [
        f"{words} {getattr(limit, name):.10g}"
        for name, words in _BOUNDS.items()
        for limit in field.metadata
        if hasattr(limit, name)
    ]
    if bounds:
        yield " ".join(bounds).capitalize() + "."
