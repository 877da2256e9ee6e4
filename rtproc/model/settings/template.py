"""The commented site file that `rtproc config` prints, made from the settings themselves."""

import inspect
import json
import textwrap
import typing
from collections.abc import Iterator
from typing import Any

from pydantic.fields import FieldInfo

from rtproc.model.settings import Settings

_BOUNDS = {"ge": "from {:g}", "gt": "above {:g}", "le": "up to {:g}", "lt": "below {:g}"}
_HEAD = """\
# rtproc site file. Every line is optional: remove the # before a setting to change it.
# A setting is shown with its default, or with an example if it has none.
# Check the file with `rtproc config FILE`.
"""


def site_template() -> str:
    lines = [_HEAD]
    for name, section in Settings.model_construct():
        summary = inspect.cleandoc(type(section).__doc__ or "").splitlines()[0]
        lines.append(f"\n[{name}]\n## {summary}")
        for key, field in type(section).model_fields.items():
            value = getattr(section, key)
            text = " ".join([field.description or "", *_remarks(field, value is None)])
            lines += ["", *(f"## {line}" for line in textwrap.wrap(text, 96))]
            shown = field.examples[0] if value is None and field.examples else value
            lines.append(f"# {key} = {toml_value(shown)}")
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {toml_value(inner)}" for key, inner in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(value, default=str)


def _remarks(field: FieldInfo, is_example: bool) -> Iterator[str]:
    for kind in (field.annotation, *typing.get_args(field.annotation)):
        if typing.get_origin(kind) is typing.Literal:
            yield f"One of {', '.join(map(str, typing.get_args(kind)))}."
        elif isinstance(kind, type) and hasattr(kind, "__members__"):
            yield f"One of {', '.join(map(str, kind.__members__.values()))}."
    bounds = [
        words.format(getattr(limit, name))
        for name, words in _BOUNDS.items()
        for limit in field.metadata
        if hasattr(limit, name)
    ]
    if bounds:
        yield " ".join(bounds).capitalize() + "."
    if is_example:
        yield "(Example.)"
