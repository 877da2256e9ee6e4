"""Settings of the clutter filter."""

from typing import Literal

from rtproc.model.settings.section import Section, setting


class ClutterSettings(Section):
    """Ground clutter."""

    mode: Literal["auto", "all", "off"] = setting(
        "auto", "auto filters the gates where clutter is detected, all filters every gate."
    )
    filter: Literal["likelihood", "regression"] = setting(
        "likelihood",
        "likelihood puts back the weather that leaves with the clutter; regression only "
        "subtracts a polynomial.",
    )
    regression_order: int | None = setting(
        None,
        "Degree of the regression filter's polynomial. Default: what each gate's clutter needs.",
        5,
        ge=1,
        le=23,
    )
    widest_m_s: float = setting(
        0.5,
        "Echo at zero velocity is clutter up to this spectrum width, or up to 1.5 times the "
        "width that the antenna's motion gives, if that is more. Within 20° of the zenith, 0.3 "
        "of this width counts.",
        ge=0.01,
        le=2,
    )
