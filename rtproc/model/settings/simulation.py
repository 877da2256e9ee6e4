"""Settings of the simulator."""

from typing import Annotated, Any, Literal

from pydantic import Field

from rtproc.model.limits import MAX_GATES, MAX_VOLUME_SWEEPS
from rtproc.model.settings.section import Section, setting
from rtproc.model.stream import Mode, PhaseCoding

_Elevation = Annotated[float, Field(ge=-2, le=90)]
_Speed = Annotated[float, Field(ge=-100, le=100)]
_Error = Annotated[float, Field(ge=-60, le=60)]


def _within(limit: float, default: float | None, description: str, example: Any = None) -> Any:
    return setting(default, description, example, ge=-limit, le=limit)


class SimulationSettings(Section):
    """The simulated radar and weather, for `rtproc simulate` and `rtproc demo`.

    The radar's name, place, beamwidths and patterns are those of `[radar]` and `[antenna]`.
    """

    seed: int = setting(0, "Changes the fading and the noise, not the weather.", ge=0, lt=2**63)

    scene: Literal["squall-line", "stratiform", "clear"] = setting(
        "squall-line", "stratiform is level, even rain under a bright band; clear has no weather."
    )
    hail: bool = setting(False, "Put hail in the squall line's strongest cores.")
    storm_motion_m_s: tuple[_Speed, _Speed] = setting((12.0, -3.0), "Eastward and northward.")
    spectrum: Literal["gaussian", "skewed", "two-peaked"] = setting(
        "gaussian", "Shape of the weather's Doppler spectrum."
    )
    clutter: Literal["none", "ground", "points", "trees"] = setting(
        "ground", "Clutter near the radar: Gaussian, point targets, or wind-blown trees."
    )
    second_trip: bool = setting(False, "Add the echo from beyond the unambiguous range.")

    scan: Literal["ppi", "sector", "rhi", "vertical", "pointing"] = setting("ppi", "Kind of scan.")
    elevations_deg: tuple[_Elevation, ...] = setting(
        (0.5, 1.5, 2.5),
        "The tilts of a ppi, sector or pointing volume.",
        min_length=1,
        max_length=MAX_VOLUME_SWEEPS,
    )
    azimuth_deg: float = _within(360, 270.0, "Of an rhi, of pointing, or of a sector's middle.")
    span_deg: float = setting(
        60.0, "Width of a sector, or top of an rhi, which may pass the zenith.", gt=0, le=180
    )
    ray_width_deg: float = setting(1.0, "The angle of one ray.", ge=0.05, le=10)
    pulses_per_ray: int = setting(36, "With the PRT, this sets the antenna's speed.", ge=4, le=4096)
    gates: int = setting(370, "Gates a pulse.", ge=1, le=MAX_GATES)
    gate_spacing_m: float = setting(200.0, "Gate 0 is centred at half of this.", ge=1, le=5000)

    band: Literal["S", "C", "X"] = setting("C", "Unless radar.wavelength_m is given.")
    mode: Mode = setting(Mode.SIMULTANEOUS, "What is sent and received.")
    prt_s: float | None = setting(
        None,
        "The PRT, or the shorter of two. Default: 0.0005, or longer if the gates need it.",
        0.001,
        ge=1e-5,
        le=0.1,
    )
    prt_mode: Literal["fixed", "staggered", "dual"] = setting(
        "fixed", "staggered changes the PRT from pulse to pulse, dual from ray to ray."
    )
    prt_ratio: Literal["2:3", "3:4", "4:5"] = setting("2:3", "Of the two PRTs.")
    phase_coding: PhaseCoding = setting(
        PhaseCoding.CONSTANT, "random is a magnetron, coded is SZ(8/64). Neither is cohered."
    )
    base_dbz: float = _within(100, -35.0, "Reflectivity as strong as the H noise at 1 km.")
    noise_h_dbm: float = _within(150, -75.0, "True noise, H.")
    noise_v_dbm: float = _within(150, -75.0, "True noise, V.")

    noise_error_db: tuple[_Error, _Error] = setting((0.0, 0.0), "Stated less true noise, H and V.")
    dbz_error_db: float = _within(60, 0.0, "Reflectivity reads high by this.")
    zdr_error_db: float = _within(60, 0.0, "ZDR reads high by this.")
    radome_loss_db: float = setting(0.0, "Two-way, in H and V alike.", ge=0, le=60)
    system_phidp_deg: float = _within(360, 0.0, "Added to PHIDP, and not stated in the stream.")
    feed_rotation_deg: float = _within(45, 0.0, "The feed is turned about its axis.")
    canting_deg: float = _within(45, 0.0, "Mean canting of the drops along the path.")
    transmit_phase_deg: float = _within(360, 0.0, "Phase of V less H, when both are sent.")
    depolarization: bool = setting(False, "The scene's LDR couples H and V when both are sent.")
    phase_noise_deg: float = setting(0.0, "Unmeasured jitter of each pulse, RMS.", ge=0, le=180)
    dc_offset_db: float | None = _within(100, None, "Power of a DC offset over the noise.", 10.0)
    iq_gain_db: float = _within(10, 0.0, "Gain of Q over I.")
    iq_phase_deg: float = _within(45, 0.0, "Error of the right angle between I and Q.")
    saturation_dbm: float | None = _within(150, None, "The receiver limits at this power.", -10.0)
    interference_db: float | None = _within(
        100, None, "Power over the noise of radio bursts, which hit 2% of the pulses.", 30.0
    )
