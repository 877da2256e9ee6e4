"""The base of every section of the site file."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    """Frozen, and strict about names. The docstring's first line heads the printed section."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,  # a station may be named by its number
        defer_build=True,
    )


def setting(default: Any, description: str, example: Any = None, **limits: Any) -> Any:
    """One setting. Give an `example` where the default is None, for `rtproc config` to print."""
    examples = None if example is None else [example]
    return Field(default, description=description, examples=examples, **limits)
