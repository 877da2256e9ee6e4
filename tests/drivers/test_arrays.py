import gzip
import itertools
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from rtproc_drivers.arrays import driver

from rtproc.model.driver import InputError, Mode, PulseFlag, ScanMode
from tests.drivers.streams import read

PAIRS = np.random.default_rng(0).integers(-3000, 3000, (24, 2, 5, 2), np.int16)
IQ = PAIRS[..., 0] + 1j * PAIRS[..., 1]
IPIX = Path(__file__).with_name("ipix")
DEFAULTS = {
    "mode": '"simultaneous"',
    "axes": '["pulse", "channel", "gate"]',
    "prt_s": 0.001,
    "first_gate_m": 100,
    "gate_spacing_m": 50,
    "azimuth_deg": 10,
    "elevation_deg": 1,
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(driver, "_BLOCK_BYTES", 800)


def describe(path, **keys):
    lines = [f"{k} = {v}" for k, v in (DEFAULTS | keys).items() if v is not None]
    path.with_suffix(".toml").write_text("\n".join(lines))
    return path.with_suffix(".toml")


def read_npz(folder, arrays, **keys):
    np.savez(folder / "x.npz", **arrays)
    return read(describe(folder / "x", **keys))


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_matlab_73(path, iq):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["iq"] = np.rec.fromarrays([iq.real.T, iq.imag.T], names="real,imag")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "npy": lambda path, iq: np.save(path, iq),
    "fortran.npy": lambda path, iq: np.save(path, np.asfortranarray(iq.astype(">c8"))),
    "npz": lambda path, iq: np.savez(path, iq=iq),
    "deflated.npz": lambda path, iq: np.savez_compressed(path, iq=iq),
    "mat": lambda path, iq: scipy.io.savemat(path, {"note": "text", "iq": iq}),
    "v7.mat": lambda path, iq: scipy.io.savemat(
        path, {"s": {"a": 1}, "iq": iq}, do_compression=True
    ),
    "v73.mat": save_matlab_73,
    "h5": lambda path, iq: save_hdf5(path, **{"group/iq": iq}),
}


@pytest.mark.parametrize("suffix", SAVERS)
def test_each_container_by_either_name_compressed_and_cut_off(tmp_path, suffix):
    path = tmp_path / f"x.{suffix}"
    SAVERS[suffix](path, IQ)
    description, content = describe(path), path.read_bytes()
    for inputs in ([path], [description], [path, description], [tmp_path]):
        result = read(*inputs)
        assert (result.iq == IQ).all()
        assert result.sequence == list(range(24))
    path.write_bytes(gzip.compress(content))
    assert (read(path).iq == IQ).all()
    path.write_bytes(content[:-200])
    with pytest.raises(InputError, match=re.escape(path.name)):
        read(path)


@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_with_packed_and_missing_values(tmp_path, file_format):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "x.nc", "w", format=file_format) as file:
        for name, size in zip("tcgi", (None, 2, 5, 2), strict=True):
            file.createDimension(name, size)
        file.createVariable("az", "f4", ("t",))[:] = np.arange(24)
        variable = file.createVariable("adc", "i2", tuple("tcgi"), fill_value=PAIRS[3, 0, 0, 0])
        variable[:] = PAIRS
        variable.scale_factor = 0.5
    axes = '["pulse", "channel", "gate", "iq"]'
    result = read(describe(tmp_path / "x", axes=axes, samples='{all = "adc"}', azimuth_deg='"az"'))
    missing = (PAIRS[3, 0, 0, 0] == PAIRS).any(axis=-1)
    assert (np.isnan(result.iq) == missing).all()
    assert (result.iq[~missing] == IQ[~missing] / 2).all()
    assert result.headers["azimuth_deg"].tolist() == list(range(24))


def test_any_order_of_axes_and_int16_stays_int16(tmp_path):
    names = ["pulse", "channel", "gate", "iq"]
    for order in itertools.permutations(range(4)):
        axes = [names[axis] for axis in order]
        result = read_npz(tmp_path, {"a": PAIRS.transpose(order)}, axes=axes, scale=0.25)
        assert result.blocks[0].samples.dtype == np.int16
        assert (result.iq == IQ / 4).all()


@pytest.mark.parametrize(
    ("arrays", "axes", "samples"),
    [
        ({"a": PAIRS.reshape(24, 2, 10)}, ["pulse", "channel", "gate+iq"], None),
        ({"i": IQ.real, "q": IQ.imag}, ["pulse", "channel", "gate"], '{all = ["i", "q"]}'),
        ({"a": IQ[:, 0].T, "b": IQ[:, 1].T}, ["gate", "pulse"], '{h = "a", v = "b"}'),
        ({"a": IQ.reshape(4, 6, 2, 5)}, ["ray", "pulse", "channel", "gate"], None),
        ({"a": IQ[None]}, ["pulse", "channel", "gate"], None),
    ],
)
def test_layouts(tmp_path, arrays, axes, samples):
    assert (read_npz(tmp_path, arrays, axes=axes, samples=samples).iq == IQ).all()


def test_npy_files_side_by_side(tmp_path):
    for name, values in {"h": IQ[:, 0], "v": IQ[:, 1], "az": np.arange(24)}.items():
        np.save(tmp_path / name, values)
    keys = {"file": '"h.npy"', "samples": '{h = "h.npy", v = "v.npy"}', "azimuth_deg": '"az.npy"'}
    result = read(describe(tmp_path / "x", axes=["pulse", "gate"], **keys))
    assert (result.iq == IQ).all()
    assert result.headers["azimuth_deg"][-1] == 23


def test_polarizations_apart_are_interleaved(tmp_path):
    arrays = {"vv": IQ[::2, 0], "vh": IQ[::2, 1], "hh": IQ[1::2, 0], "hv": IQ[1::2, 1]}
    samples = "{" + ", ".join(f'{name} = "{name}"' for name in arrays) + "}"
    keys = {"mode": '"alternate-co-cross"', "first_polarization": '"v"', "time_s": '"t"'}
    arrays["t"] = 100 + 0.002 * np.arange(12)
    result = read_npz(tmp_path, arrays, axes=["pulse", "gate"], samples=samples, **keys)
    assert (result.iq == IQ).all()
    assert result.headers["polarization"].tolist() == [0, 1] * 12
    assert (result.headers["time_ns"] == 10**11 + 10**6 * np.arange(24)).all()


def test_times_and_angles(tmp_path):
    keys = {"start_time": "2024-01-01T01:00:00+01:00", "prt_s": [0.001, 0.0015]}
    keys |= {"azimuth_deg": 359.99, "azimuth_rate_deg_s": 10}
    headers = read_npz(tmp_path, {"a": IQ}, **keys).headers
    assert (headers["time_ns"][:3] - 1_704_067_200 * 10**9).tolist() == [0, 10**6, 2_500_000]
    np.testing.assert_allclose(headers["prt_s"][:3], [1.5e-3, 1e-3, 1.5e-3])
    np.testing.assert_allclose(headers["azimuth_deg"][[0, 22]], [359.99, 0.265], atol=1e-4)

    keys = {"samples": '{all = "a"}', "time_s": '"t"', "prt_s": None}
    headers = read_npz(tmp_path, {"a": IQ, "t": 0.002 * np.arange(24)}, **keys).headers
    np.testing.assert_allclose(headers["prt_s"], 0.002)


@pytest.mark.parametrize(
    ("starts", "joined"),
    [((None, None), False), (("00.000", "00.024"), True), (("00.000", "00.030"), False)],
)
def test_files_are_joined_only_by_their_times(tmp_path, starts, joined):
    for name, start in zip("ab", starts, strict=True):
        np.save(tmp_path / name, IQ)
        describe(tmp_path / name, start_time=start and f"2024-01-01T00:00:{start}Z")
    headers = read(tmp_path).headers
    assert headers["sequence"].tolist() == list(range(48))
    assert (np.diff(headers["time_ns"]) > 0).all()
    assert headers["flags"][24] == (0 if joined else PulseFlag.SWEEP_START)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"prt": 1}, "prt is not known. Did you mean prt_s"),
        ({"wavelength_m": 0.1}, "Did you mean radar.wavelength_m"),
        ({"prt_s": 1000}, "prt_s = 1000: should be less than"),
        ({"prt_s": None}, "prt_s is missing"),
        ({"mode": None}, "mode is missing"),
        ({"mode": '"hv"'}, "mode = 'hv': should be 'single-h'"),
        ({"axes": ["pulse", "gate", "channel"]}, '"channel" axis must hold two'),
        ({"axes": ["pulse", "channel"]}, "does not fit axes"),
        ({"axes": ["pulse", "channel", "iq"]}, "exactly one way"),
        ({"samples": '{h = "a"}'}, "takes all; or h and v"),
        ({"samples": '{all = "b"}'}, r"has no b. It holds a \(24 x 2 x 5 complex128\)"),
        ({"azimuth_deg": '"a"'}, "one for each of the 24 pulses"),
        ({"radar": "{swap_iq = true}"}, "belongs in the site file"),
        ({"file": '"y.npz"'}, "y.npz, is not there"),
        ({"scale": "= 1"}, "not valid TOML"),
    ],
)
def test_a_wrong_description_is_explained(tmp_path, keys, message):
    with pytest.raises(InputError, match=rf"x\.toml: .*{message}"):
        read_npz(tmp_path, {"a": IQ}, **keys)


def test_the_suggested_description_works_once_completed(tmp_path):
    np.savez(tmp_path / "x.npz", adc=PAIRS, note=np.arange(3))
    with pytest.raises(InputError, match=r"adc \(24 x 2 x 5 x 2 int16\), note") as caught:
        read(tmp_path / "x.npz")
    text = "\n".join(str(caught.value).splitlines()[2:])
    (tmp_path / "x.toml").write_text(re.sub(r"(?m)= *(#.*)?$", "= 0.1", text))
    assert (read(tmp_path / "x.npz").iq == IQ).all()


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.save(tmp_path / "x.npy", np.array([Trap()]), allow_pickle=True)
    with pytest.raises(InputError, match="no numbers"):
        read(describe(tmp_path / "x"))
    assert not (tmp_path / "sprung").exists()


def test_the_ipix_recordings(data, monkeypatch):
    monkeypatch.undo()

    def ipix(name):
        options = {"description": str(IPIX / f"{name}.toml")}
        return read(data / f"iq/ipix/{name}.mat", options=options)

    clutter, noise = ipix("19980223_191919_antstep"), ipix("19980205_185421_IPIX")
    assert clutter.info.mode is Mode.ALTERNATE_CO_CROSS
    for first, (size, angle) in enumerate([(0.619, 1.096), (0.554, 0.923)]):
        x = clutter.iq[first::2, 0, 0]
        lag = np.mean(x[1:] * x[:-1].conj()) / np.mean(abs(x) ** 2)
        assert (abs(lag), np.angle(lag)) == pytest.approx((size, angle), abs=6e-4)
    assert (clutter.headers["scan_mode"] == ScanMode.POINTING).all()
    assert clutter.headers["elevation_deg"][0] == pytest.approx(-0.203, abs=1e-3)
    expected = scipy.io.loadmat(data / "iq/ipix/19980205_185421_IPIX.mat")["sig"]
    assert (noise.iq[:, 0] == expected.astype(np.complex64)).all()
