import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import maximum_filter1d

from rtproc.bench.accuracy_confidence import caught, error_by_confidence, zdr_bias_db
from rtproc.bench.squall_line import SCENES, Case
from rtproc.model.flags import Flag
from rtproc.model.settings import Settings
from rtproc.model.stages import Context
from rtproc.model.stream import Radar
from rtproc.quality.confidence import censor_by_confidence
from rtproc.quality.volume import VolumeQuality
from rtproc.windows import window_max
from tests.quality.volumes import finals, linear, sweep, tilts

PERFECT = {
    "SNRH": 60, "SD_ZDR": 0, "SD_KDP": 0, "SD_RHOHV": 0, "KDP": 1, "DELTA": 0, "PHIDP_PROP": 0,
    "XPOL_ZDR": 0,
}  # fmt: skip
NAMES = ("CONF_ZDR", "CONF_KDP", "CONF_RHOHV")


def perfect(gradients=(0, 0, 0), without=(), **changes):
    def moments(az, el, km):
        fields = linear(elevation=gradients)(az, el, km)
        fields |= {name: value + 0 * fields["DBZH"] for name, value in (PERFECT | changes).items()}
        return {name: values for name, values in fields.items() if name not in without}

    return moments


def confidences(moments, elevations=(0.5, 1.5), **sections):
    result = finals(tilts(moments, elevations), **sections)[0]
    return [result[name][4, 30] for name in NAMES]


@pytest.mark.parametrize(
    ("moments", "expected"),
    [
        (perfect(), (1, 1, 1)),
        (perfect(SD_ZDR=1), (0.5, 1, 1)),
        (perfect(SD_KDP=1.6), (1, 1 / 16, 1)),
        (perfect(SD_RHOHV=0.03), (1, 1, 0.5)),
        (perfect(XPOL_ZDR=0.2, SD_ZDR=1), (0.25, 1, 1)),
        (perfect(SNRH=5), (0.5, 0.5, 0.5)),
        (perfect(PHIDP_PROP=50), (0.5, 1, 1)),  # uncorrected, 0.004 dB a degree at S band
        (perfect(PHIDP_PROP=50, ZDR_CORR=1 + 0.2 / 0.3), (0.5, 1, 1)),
        (perfect(KDP=-0.4), (1, 0.5, 1)),
        (perfect(KDP=-1.6, SD_KDP=0.8), (1, 0.5, 1)),  # noise explains that dip
        (perfect(CCORH=-25), (0.5, 0.5, 0.5)),
        (perfect(DBTH=55), (0.5, 0.5, 0.5)),  # another processor's filter took 25 dB
        (perfect(KDP=1.4), (1, 0.5, 1)),  # more than 30 dBZ of anything gives
        (perfect(ZDR=-0.7, PHIDP_PROP=20, ZDR_CORR=-0.7), (2 ** -(1 + 0.2**2 + 0.25**2), 1, 1)),
        (perfect(PHIDP_PROP=80, ZDR_CORR=1), (0.5, 1, 1)),  # the correction was held back
        (perfect(DELTA=-10), (1, 0.5, 1)),
        (perfect((9.634, -1, 0)), (0.5, 1, 1)),  # NBF_ZDR is -0.2 dB
        (perfect((0, 0, 38.36)), (1, 1, 0.5)),  # NBF_XI is 0.98
        (perfect((19.27, 0, 5)), (1, 2**-0.16, 1)),  # NBF_PHIDP is a steady 2°
    ],
)
def test_each_error_halves_the_confidence_at_its_tolerance(moments, expected):
    assert_allclose(confidences(moments), expected, atol=1e-3)


@pytest.mark.parametrize("zdr_db_deg", [-1.3, 1.3])
def test_a_bias_of_either_sign_is_flagged(zdr_db_deg):
    beyond, within = (
        finals(tilts(perfect((dbz_deg, zdr_db_deg, 0)), [0.5, 1.5]))[0] for dbz_deg in (10, 4)
    )
    assert (np.sign(beyond["NBF_ZDR"]) == np.sign(zdr_db_deg)).all()
    assert (beyond["FLAGS"] & int(Flag.BEAM_FILLING)).all()
    assert not (within["FLAGS"] & int(Flag.BEAM_FILLING)).any()


def test_doubt_about_clutter_halves_every_confidence():
    sweeps = tilts(perfect(), [0.5, 1.5])
    sweeps[0].fields["FLAGS"] = sweeps[0]["FLAGS"] | np.uint32(Flag.CLUTTER_DOUBT)
    result = finals(sweeps)[0]
    assert_allclose([result[name][4, 30] for name in NAMES], 0.5, atol=1e-3)


@pytest.mark.parametrize("zdr_db", [-2, 3])
def test_a_gross_offset_of_zdr_is_not_trusted(zdr_db):
    assert 0.1 < confidences(perfect(DBZH=22, ZDR=zdr_db))[0] < 0.25


def test_a_site_sets_the_tolerances():
    quality = {"zdr_bias_db": 0.1, "attenuation_share": 0.25}
    assert confidences(perfect(ZDR_CORR=1.4), quality=quality)[0] == pytest.approx(0.5)


def test_the_antenna_counts():
    unlike = Radar(wavelength_m=0.107, beamwidth_h_deg=1.0, beamwidth_v_deg=0.8)
    result = finals(tilts(perfect((8, 0, 0)), [0.5, 1.5, 2.5], radar=unlike))[1]
    assert result["ANT_ZDR"][4, 30] > 0.15
    assert_allclose(result["CONF_ZDR"], 2 ** -((result["ANT_ZDR"] / 0.2) ** 2), atol=1e-4)


def test_the_antenna_is_left_out_in_a_hurry():
    context, quality = Context(), VolumeQuality(Settings())
    context.hurry = True
    (result,) = quality.add(sweep(perfect(), 0.5), context) + quality.finish(context)
    assert "ANT_ZDR" not in result.fields and "CONF_ZDR" in result.fields
    assert any("ANT_ZDR" in note for note in result.notes)


def test_kdp_is_doubted_near_a_bias_of_phase():
    def moments(az, el, km):
        fields = perfect((0, 0, 20))(az, el, km)
        return {**fields, "DBZH": 30 + 10 * el * (abs(km - 15) < 1) + 0 * az}

    result = finals(tilts(moments, [0.5, 1.5]))[0]
    beside, far = 32, 50  # 18 and 22.5 km
    assert result["NBF_PHIDP"][4, beside] == 0 and result["CONF_KDP"][4, beside] < 0.5
    assert result["CONF_KDP"][4, far] > 0.99


def test_what_is_unknown_lowers_the_confidence():
    assert max(confidences(perfect(), elevations=[0.5])) < 0.85
    assert max(confidences(perfect(without=("SD_ZDR", "SD_KDP", "SD_RHOHV")))) < 0.85
    assert max(confidences(perfect(without=("PHIDP", "PHIDP_PROP")))) < 0.85
    assert max(confidences(perfect(SD_ZDR=np.nan, SD_KDP=np.nan, SD_RHOHV=np.nan))) < 0.85
    assert np.isnan(confidences(perfect(ZDR=np.nan, KDP=np.nan, RHOHV=np.nan))).all()


def test_a_mixture_matters_more_in_a_wide_beam():
    result = finals(tilts(perfect(RHOHV=0.95), [0.5, 1.5], spacing_m=1000))[0]
    near, far = result["CONF_ZDR"][4, [0, -1]]
    assert near > 0.9 and far < 0.4


def test_a_radar_whose_purest_rain_reads_low_is_not_doubted_for_that():
    result = finals(tilts(perfect(RHOHV=0.98), [0.5, 1.5], spacing_m=1000))[0]
    assert result["CONF_ZDR"].min() > 0.99 and result["CONF_RHOHV"].min() > 0.99


@pytest.mark.parametrize(("gates", "half"), [(1, 0), (3, 5), (40, 1), (40, 10), (100, 16)])
def test_thewindow_max(gates, half):
    random = np.random.default_rng(gates)
    sizes = np.where(random.random((3, gates)) < 0.2, np.nan, random.random((3, gates)))
    sizes = sizes.astype(np.float32)
    expected = maximum_filter1d(np.nan_to_num(sizes), 2 * half + 1, mode="constant") + 0 * sizes
    assert_array_equal(window_max(sizes, half), expected)


def test_gating_removes_doubtful_gates_from_copies():
    def moments(az, el, km):
        return {**perfect()(az, el, km), "SD_ZDR": 2 * (km > 20) + 0 * az}

    sweeps = tilts(moments, [0.5, 1.5])
    site = {"quality": {"min_confidence": 0.5}, "output": {"fields": ["ZDR"]}}
    result = censor_by_confidence(
        finals(sweeps, **site)[0], Settings.model_validate(site), Context()
    )
    doubtful = sweeps[0]["SD_ZDR"] > 1
    assert_array_equal(np.isnan(result["ZDR"]), doubtful)
    assert_array_equal(result["FLAGS"] & int(Flag.LOW_CONFIDENCE) != 0, doubtful)
    assert np.isfinite(result["RHOHV"]).all() and np.isfinite(sweeps[0]["ZDR"]).all()


@pytest.fixture(scope="module", params=SCENES)
def case(request):
    return Case.of(SCENES[request.param], quick=True)


@pytest.mark.parametrize("moment", ["ZDR_CORR", "KDP", "RHOHV"])
def test_error_falls_as_confidence_rises(case, moment):
    lowest, *_, highest = (rms for rms, _ in error_by_confidence(case, moment))
    assert highest < lowest / 2


def test_biased_zdr_is_caught_far_more_often_than_sound_zdr(case):
    biased = abs(zdr_bias_db(case, "ZDR")) > 0.2
    assert caught(case.judged_with(attenuation_share=1.0).found("CONF_ZDR"), biased) > 0.5


def test_most_gates_that_the_correction_leaves_biased_fall_below_a_half(case):
    biased, confidence = abs(zdr_bias_db(case, "ZDR_CORR")) > 0.2, case.found("CONF_ZDR")
    assert np.mean(confidence[biased] < 0.5) > 0.8
    assert np.mean(confidence > 0.5) > 0.2  # and the field is not simply zero behind the line
