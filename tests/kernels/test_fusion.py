from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtproc.kernels.fusion import calling, fused, machine, shifted

SPECIAL = np.float32([0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e-30, 1e30, 0.5, -90, 90])
EPSILON = np.finfo(np.float32).eps


def values(seed):
    random = np.random.default_rng(seed)
    wide = 10 ** random.uniform(-30, 30, 3000) * random.choice([-1, 1], 3000)
    special = np.tile(SPECIAL, 12) if seed else np.repeat(SPECIAL, 12)
    return np.float32([*special, *wide, *random.normal(0, 3, 3000), *random.uniform(-80, 80, 999)])


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, y: (x + y) * (x - 2) / y + np.sqrt(abs(-x)),
        lambda x, y: (np.floor(x), np.rint(y), np.square(x), np.nan_to_num(y, nan=3), y**-2),
        lambda x, y: [
            f(a, b) for f in (np.minimum, np.maximum) for a, b in ((x, y), (x, 1), (0, y))
        ],
        lambda x, y: [f(a, b) for f in (np.fmin, np.fmax) for a, b in ((x, y), (x, 1), (0, y))],
        lambda x, y: (x < y, x <= y, x > 1, x >= y, x == y, x != y, np.isnan(x), np.isfinite(y)),
        lambda x, y: ((x > 0) & ~(y > 0) | (x < -1), (x > 0) * y, (x > 0) + (y > 0), (x > 0) * 2.5),
        lambda x, y: (np.clip(x, -1, y), np.select([x > 1, y > 1], [y, 7], x), np.where(x, y, 2)),
        lambda x, y: ((x > 0) * np.uint32(5) | (y > 0) * np.uint32(2**31)) & ~np.uint32(1),
    ],
)
@np.errstate(all="ignore")
def test_arithmetic_is_exactly_numpys(formula):
    x, y = values(0), values(1)
    found, expected = np.array(fused(formula)(x, y), float), np.array(formula(x, y), float)
    np.testing.assert_allclose(found, expected, rtol=2 * EPSILON, atol=1e-37)


@pytest.mark.parametrize("name", ["log", "log2", "exp", "exp2", "expm1", "hypot", "arctan2"])
@np.errstate(all="ignore")
def test_functions_are_within_a_few_last_digits(name):
    function, given = getattr(np, name), (values(0), values(1))[: getattr(np, name).nin]
    if name in ("hypot", "arctan2"):  # nothing here is infinite or -0 in both parts
        given = [np.where(np.isinf(each), 2, each + 0) for each in given]
    expected = np.float32(function(*(each.astype(float) for each in given)))
    digits = 64 if name == "exp2" else 6  # x ln 2 is rounded, and x is up to 90
    found = fused(lambda *x: function(*x))(*given)
    np.testing.assert_allclose(found, expected, rtol=digits * EPSILON, atol=2e-38)


def test_powers_and_sines():
    x = np.linspace(0.01, 7, 999, dtype=np.float32)
    formula = lambda x: (x**3, x**1.5, x**-0.5, x**0.85, 10**x, np.sin(np.radians(-50 * x)))  # noqa: E731
    np.testing.assert_allclose(fused(formula)(x), formula(x.astype(float)), rtol=3e-6, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_complex_values_whose_squares_are_beyond_float32(scale):
    random = np.random.default_rng(0)
    a, b = (scale * random.normal(size=(2, 3, 37, 2)).view(complex)[..., 0]).astype(np.complex64)

    def formula(a, b, per_ray):
        chosen = np.where(a.real > b.imag, a, 2 * b)
        return abs(a) / abs(b), a / b * per_ray.conj(), np.angle(a - b), (chosen + a) / abs(b)

    per_ray = np.complex64([[1j], [2 - 1j], [0.5]])
    expected = formula(a.astype(complex), b.astype(complex), per_ray)
    np.testing.assert_allclose(fused(formula)(a, b, per_ray), expected, rtol=1e-5)


class Pair(NamedTuple):
    first: object
    second: object


@fused
def in_passes(pair, gain, ahead):
    x, is_used = pair.first, pair.second["used"]
    early = np.where(is_used, x * gain, pair.second["else"])
    is_large = early > 1
    later = shifted(early, ahead) + shifted(x, -2, np.nan) + shifted(is_large, 1)
    return {"early": early, "last": Pair(shifted(later, -ahead) * is_large + early, None)}


@given(st.integers(0, 3), st.integers(0, 50), st.sampled_from([1, 17, 40]), st.booleans())
def test_every_shape_layout_and_shift(rays, gates, ahead, is_strided):
    random = np.random.default_rng(gates)
    x = random.normal(size=(rays, 2 * gates + 5)).astype(np.float32)
    x = x[::-1, : 2 * gates : 2] if is_strided else x[:, 5 : 5 + gates]
    second = {"used": random.random(gates) < 0.7, "else": random.integers(0, 9, (rays, 1))}
    found = in_passes(Pair(x, second), 1.75, ahead)

    early = np.where(second["used"], x * np.float32(1.75), second["else"])

    def at(values, ahead, beyond=0.0):
        wide = np.pad(1.0 * values, ((0, 0), (50, 50)), constant_values=beyond)
        return wide[:, 50 + ahead :][:, :gates]

    later = at(early, ahead) + at(x, -2, np.nan) + at(early > 1, 1)
    np.testing.assert_array_equal(found["early"], early)
    np.testing.assert_allclose(
        found["last"].first, at(later, -ahead) * (early > 1) + early, atol=1e-5
    )
    assert found["last"].second is None


def test_what_cannot_be_fused_is_refused():
    x = np.ones((2, 20), np.float32)
    with pytest.raises(TypeError, match="cannot branch"):
        fused(lambda x, gain: x if gain > 1 else -x)(x, 2.0)
    with pytest.raises(TypeError, match="cumsum"):
        fused(lambda x: np.cumsum(x))(x)
    with pytest.raises(ValueError, match="broadcast"):
        fused(lambda x, y: x + y)(x, x[:, :19])


def test_code_is_kept_on_disk_and_a_damaged_file_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "cache_folder", lambda: str(tmp_path))
    x = np.arange(20, dtype=np.float32)
    assert np.array_equal(fused(lambda x: 3 * x)(x), 3 * x)
    (path,) = tmp_path.iterdir()
    sound = path.read_bytes()
    path.write_bytes(sound[:-9])
    assert np.array_equal(fused(lambda x: 3 * x)(x), 3 * x)
    assert path.read_bytes() == sound
    monkeypatch.setattr(calling.Loops, "text", None)
    assert np.array_equal(fused(lambda x: 3 * x)(x), 3 * x)
