import numpy as np
import pytest

from rtproc.bench.accuracy_antenna import RADAR, TILTS_DEG, Storm, compare, simulated, write_cuts
from rtproc.model.errors import SettingsError
from rtproc.model.flags import Flag
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import Sweep, SweepInfo, ray_headers
from rtproc.model.settings.load import make_settings
from rtproc.model.stages import Context
from rtproc.model.stream import Mode, Radar, StreamInfo
from rtproc.quality.antenna.mismatch import AntennaMismatch, ReflectivityVolume
from rtproc.quality.antenna.patterns import GaussianPattern
from rtproc.quality.antenna.site import site_antenna

SQUINT = {"antenna.squint_azimuth_deg": 0.04, "antenna.squint_elevation_deg": 0.03}
CIRCLE = np.arange(0.25, 360, 0.5)
NEPER_DB = 10 / np.log(10)


class Notes(Context):
    def __init__(self):
        self.texts = []

    def note(self, text):
        self.texts.append(text)


def sweep(index, tilt, dbz=30.0, along=CIRCLE, gates=8, spacing=1000.0, radar=RADAR, mode=None):
    """`dbz` is a number, or a function of azimuth from -180° and of elevation."""
    mode = mode or ScanMode.PPI
    headers, fixed = ray_headers(len(along)), np.full(len(along), tilt)
    azimuth, elevation = (fixed, along) if mode == ScanMode.RHI else (along, fixed)
    headers["azimuth_deg"], headers["elevation_deg"] = azimuth % 360, elevation
    headers["time_ns"] = index * 20e9
    level = dbz((azimuth + 180) % 360 - 180, elevation) if callable(dbz) else dbz
    dbzh = np.zeros((len(along), gates), np.float32) + np.float32(np.reshape(level, (-1, 1)))
    fields = {"DBZH": dbzh, "ZDR": np.zeros_like(dbzh), "FLAGS": np.zeros(dbzh.shape, np.uint32)}
    info = SweepInfo(StreamInfo(Mode.SIMULTANEOUS, 5e4, spacing, radar), mode, tilt, 0, index, 0, 0)
    return Sweep(info, headers, fields)


def fields(sweeps, target, values=None, context=None):
    mismatch = AntennaMismatch(make_settings(values))
    for each in sweeps:
        mismatch.add(each)
    return mismatch.fields(sweeps[target], context or Context())


def variance(width_deg):
    return width_deg**2 / (16 * np.log(2))


@pytest.fixture
def skirts(tmp_path):
    path = write_cuts(tmp_path / "skirts.csv", (0.93, 0.93), (-24, -30), 4.9)
    return {"antenna.pattern_file": path}


def test_uniform_rain_gives_zero_whatever_the_patterns(skirts):
    sweeps = [sweep(0, 0.5), sweep(1, 1.5, along=CIRCLE[:90:2], gates=3, spacing=500), sweep(2, 4)]
    for values in ({}, SQUINT, {"antenna.shape": "aperture"}, skirts):
        for target in range(3):
            assert abs(fields(sweeps, target, values)["ANT_ZDR"]).max() < 1e-4


@pytest.mark.parametrize("mode", [ScanMode.PPI, ScanMode.RHI])
def test_a_slope_gives_the_closed_form(mode):
    def dbz(azimuth, elevation):
        return 30 + 6 * azimuth - 9 * elevation

    along = np.arange(-3, 3.1, 0.5)[::-1]  # anticlockwise, across north
    sweeps = [sweep(i, tilt, dbz, along, mode=mode) for i, tilt in enumerate((-1, 0, 1))]
    widening = (variance(0.93) - variance(0.9)) * (6**2 + 9**2) / NEPER_DB / 2
    for target in range(3):
        assert fields(sweeps, target)["ANT_ZDR"] == pytest.approx(widening, abs=1e-3)
    # V looks 0.04° to the right, where there is more, and 0.03° up, where there is less.
    squinted = widening - 0.04 * 6 + 0.03 * 9
    assert fields(sweeps, 1, SQUINT)["ANT_ZDR"] == pytest.approx(squinted, abs=1e-3)


def test_a_degree_of_azimuth_shrinks_with_elevation():
    equal = Radar(beamwidth_h_deg=1, beamwidth_v_deg=1)
    high = sweep(0, 60, lambda azimuth, _: 30 + 3 * azimuth, np.arange(-8, 8.1), radar=equal)
    found = fields([high], 0, SQUINT)
    assert found["ANT_ZDR"] == pytest.approx(-0.04 * 6, abs=1e-3)


@pytest.mark.parametrize(("measuring_deg", "other_deg"), [(1.0, 0.95), (2.0, 0.9), (1.0, 1.3)])
def test_a_gaussian_cell_gives_the_ratio_of_two_wavelengths_exactly(measuring_deg, other_deg):
    def seen_dbz(width_deg):
        spread = 0.8**2 + variance(width_deg)
        return lambda x, y: 50 + NEPER_DB * (np.log(0.8**2 / spread) - (x**2 + y**2) / spread / 2)

    along = np.arange(-2, 2.1, 0.5)
    sweeps = [sweep(i, tilt, seen_dbz(measuring_deg), along) for i, tilt in enumerate((-1, 0.5, 2))]
    volume = ReflectivityVolume()
    for each in sweeps:
        volume.add(each, each["DBZH"])
    beams = (GaussianPattern(width_deg=width) for width in (measuring_deg, other_deg))
    error_db, _ = volume.beam_error(sweeps[1], *beams)
    expected = seen_dbz(other_deg)(along, 0.5) - seen_dbz(measuring_deg)(along, 0.5)
    assert error_db[2:-2, 0] == pytest.approx(expected[2:-2], abs=0.03)  # Z is kept to 0.01 dB


def likeness(settings, scanned):
    true, found, _ = compare(settings, scanned)
    return np.sqrt(np.mean((found - true) ** 2) / np.mean(true**2))


def scan_cells(values, tilts=TILTS_DEG[:7]):
    settings = make_settings(values)
    storm = Storm(site_antenna(settings.antenna, RADAR), noise_db=0)
    return settings, [storm.sweep(*tilt) for tilt in enumerate(tilts)]


def test_it_matches_cells_integrated_over_both_beams_and_needs_their_motion():
    settings, scanned = scan_cells(SQUINT)
    assert likeness(settings, scanned) < 0.25
    given, still = (
        make_settings(SQUINT | {"antenna.storm_motion_m_s": m}) for m in ((12, 5), (0, 0))
    )
    assert likeness(given, scanned) < likeness(still, scanned) / 2


def test_it_matches_bias_that_comes_through_sidelobes_alone(skirts):
    settings, scanned = scan_cells(skirts, (0.5, 1.5, 2.5, 3.5, 4.5))
    assert max(bias_db.max() for _, bias_db in scanned) > 3
    assert likeness(settings, scanned) < 0.5


def test_it_matches_the_simulator():
    scan = {"span_deg": 30, "ray_width_deg": 0.5, "elevations_deg": [0.5, 1, 1.5, 2, 2.5, 3, 3.5]}
    assert likeness(*simulated({f"simulation.{k}": v for k, v in scan.items()} | SQUINT)) < 0.4


def test_the_wind_is_found_through_folding():
    low = sweep(0, 0.5)
    low.headers["nyquist_m_s"] = 13
    toward = 22 * np.sin(np.radians(CIRCLE)) - 9 * np.cos(np.radians(CIRCLE))
    low.fields["VRADH"] = low["ZDR"] + np.float32((toward + 13) % 26 - 13)[:, None]
    volume = ReflectivityVolume()
    volume.add(low, low["DBZH"])
    assert volume.motion == pytest.approx((22, -9), abs=1)


def test_coverage_tells_no_echo_from_no_data():
    def middle(flag):
        sweeps = [sweep(0, 0.5), sweep(1, 1.5), sweep(2, 2.5, np.nan)]
        sweeps[1].fields["SNRH"] = sweeps[1]["ZDR"] + 25
        sweeps[2]["FLAGS"][:] = flag
        return {name: field.mean() for name, field in fields(sweeps, 1).items()}

    top, unknown = middle(Flag.LOW_SNR), middle(Flag.NO_DATA)
    assert top["ANT_COVERAGE"] == pytest.approx(1) and abs(top["ANT_ZDR"]) > 0.01
    assert unknown["ANT_COVERAGE"] == pytest.approx(0.8, abs=0.01) and unknown["ANT_ZDR"] == 0
    assert fields([sweep(0, 0.5)], 0)["ANT_COVERAGE"] == pytest.approx(0.59, abs=0.01)
    far = fields([sweep(i, tilt) for i, tilt in enumerate((6, 10, 14))], 1)["ANT_COVERAGE"]
    assert far.min() > 0.6 and far.max() < 0.8


def test_a_dropped_sector_is_not_bridged_and_repeated_tilts_are_not_neighbours():
    holed = sweep(2, 1.5, along=np.delete(CIRCLE, np.s_[100:140]))
    coverage = fields([sweep(0, 0.5), sweep(1, 0.52, 50.0), holed], 0)["ANT_COVERAGE"][:, 0]
    assert coverage[120] == pytest.approx(0.59, abs=0.01)
    assert coverage[300] == pytest.approx(0.8, abs=0.01)


def test_what_is_unknown_is_absent_with_a_note():
    for unknown, word in (
        (sweep(0, 0.5, radar=Radar(beamwidth_h_deg=1)), "beamwidth_v_deg"),
        (sweep(0, 90, mode=ScanMode.VERTICAL), "PPI"),
    ):
        notes = Notes()
        assert fields([unknown], 0, context=notes) == {} and word in notes.texts[0]
    notes = Notes()
    assert fields([sweep(0, 0.5), sweep(1, 1.5)], 0, context=notes)
    assert "storm_motion_m_s" in notes.texts[0]
    assert fields([sweep(0, 0.5)], 0, {"output.fields": ["DBZH"]}) == {}


def test_equal_beams_give_zero_where_there_is_echo():
    equal = Radar(beamwidth_h_deg=1, beamwidth_v_deg=1)
    found = fields([sweep(0, 0.5, np.array([20, np.nan]), CIRCLE[:2], 1, radar=equal)], 0)
    np.testing.assert_array_equal(found["ANT_ZDR"], np.float32([[0], [np.nan]]), strict=True)


@pytest.mark.filterwarnings("error")
def test_odd_sweeps_give_numbers_or_nothing(skirts):
    wild = np.random.default_rng(0).choice([-1e9, -120, 0, 120, np.inf, np.nan], len(CIRCLE))
    sweeps = [
        sweep(0, 0.5, along=np.array([10.0]), gates=1),
        sweep(1, 1.5, along=np.array([10.0, np.nan, 10.0, 11.0])),
        sweep(2, 2.5, wild),
        sweep(3, 10, along=np.arange(0.0, 180), mode=ScanMode.RHI),
        sweep(4, 11, along=np.arange(0.0, 180), mode=ScanMode.RHI),
    ]
    for values in ({"antenna.storm_motion_m_s": (90, -90)}, skirts):
        for target, each in enumerate(sweeps):
            found = fields(sweeps, target, values)
            echo = (abs(each["DBZH"]) < 130) & np.isfinite(each.headers["azimuth_deg"])[:, None]
            for field in found.values():
                assert field.dtype == np.float32 and np.array_equal(np.isfinite(field), echo)
            assert np.all((found["ANT_COVERAGE"][echo] > 0) & (found["ANT_COVERAGE"][echo] <= 1))


def test_the_pattern_file_is_read_once_when_the_stage_is_built(skirts, tmp_path):
    settings = make_settings(skirts)
    AntennaMismatch(settings)
    (tmp_path / "skirts.csv").unlink()
    AntennaMismatch(settings)
    with pytest.raises(
        SettingsError, match=r"antenna\.pattern_file: .*skirts\.csv: cannot be read"
    ):
        AntennaMismatch(make_settings(skirts))
