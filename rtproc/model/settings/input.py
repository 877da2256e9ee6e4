"""Settings for the drivers."""

from typing import Any, Literal

from rtproc.model.settings.section import Section, setting


class InputSettings(Section):
    """How recordings and receivers are read."""

    driver: str | None = setting(None, "Use this driver, whatever the content looks like.", "iwrf")
    options: dict[str, Any] = setting(
        {}, "Options for the driver, such as `description` for array files."
    )
    follow: bool | Literal["newest"] = setting(
        False,
        "Keep reading a folder or file that a recorder is still writing: true begins with the "
        'first file, "newest" with the last.',
    )
