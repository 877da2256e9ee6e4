"""Settings of the clutter filter."""

from typing import Literal

from rtproc.model.settings.section import Section, setting


class ClutterSettings(Section):
    """Ground clutter."""

    mode: Literal["auto", "all", "off"] = setting(
        "auto", "auto filters the gates where clutter is detected, all filters every gate."
    )
