"""The commands, on plain CfRadial files and on two live services."""

import json

import numpy as np
import pytest

from rtproc.bench.thesis_pair import Band, Storm
from rtproc.files.read import read_volumes
from tests.service.harness import LIGHT, Process, Served, options


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    bands = Band(False, 3.0, stated=False), Band(True, -5.0, ray_deg=1.5, gate_km=0.2, delay_s=9)
    return [
        [band.write(folder / f"{name}{seed}.nc", Storm(seed)) for seed in (1, 0)]
        for name, band in zip("sx", bands, strict=True)
    ]


def test_calibrate_takes_globs_and_goes_on_past_a_bad_file(cli, files, tmp_path):
    (bad := tmp_path / "bad.nc").write_text("not a radar file")
    arguments = "--long", *files[0], bad, "--json", "--short", *files[1], "-o", tmp_path
    done = cli("calibrate", "dual-wavelength", *arguments, status=3)
    result = json.loads(done.stdout)
    assert result["offset_db"] == pytest.approx(3, abs=0.5) and result["amount"]["sweep_pairs"] == 2
    assert result["k_z_measured"]["b"] == pytest.approx(0.93, abs=0.05)
    assert "bad.nc" in done.stderr and (tmp_path / "calibrate-dual-wavelength.png").exists()


def test_files_are_combined(cli, files, tmp_path):
    cli("dual-wavelength", "--long", *files[0], "--short", *files[1], "-o", tmp_path)
    (first,), _ = read_volumes(tmp_path)
    assert {"DBZH", "DWR", "AH_DW", "PIA_DW", "MIE_DW", "HAIL_DW", "RATE"} <= first.fields.keys()
    assert np.nanmedian(first["DWR"][:, first.range_m < 8000]) == pytest.approx(8, abs=0.3)
    true = Storm(0).at(first.headers["azimuth_deg"], 0.5, first.range_m / 1000)["k"] / 2
    heavy = np.isfinite(first["AH_DW"]) & (true > 0.2)
    assert first["AH_DW"][heavy].mean() == pytest.approx(true[heavy].mean(), rel=0.1)
    assert first.provenance["dual_wavelength"]["time_gap_s"] == pytest.approx(9, abs=0.1)


@pytest.mark.parametrize(
    "arguments, words",
    [
        ("dual-wavelength --long tcp://127.0.0.1:1 --short x.nc -o out", "one endpoint each"),
        ("simulate --pair -o pair.iwrf_ts", "give a folder"),
    ],
)
def test_wrong_usage(cli, tmp_path, arguments, words):
    assert words in cli(*arguments.split(), status=2, cwd=tmp_path).stderr


def test_two_services_live(cli, tmp_path):
    scan = ("scan=sector", "span_deg=30", "gates=200", "pulses_per_ray=16", "clutter=none")
    pair = ["--pair", *options(f"simulation.{setting}" for setting in scan), "--speed=max"]
    with Served(settings=LIGHT) as long, Served(settings=LIGHT) as short:
        sources = "--long", long.publish, "--short", short.publish
        with Process("dual-wavelength", *sources, "-o", tmp_path) as combiner:
            combiner.logged("ready")
            wet = "--set-short=simulation.radome_loss_db=5"
            cli("simulate", *pair, wet, "--to", long.input, "--to", short.input)
            combiner.logged("short radar", times=3)
            assert combiner.stop() == 0
    (volume,) = read_volumes(tmp_path)
    assert [sweep.info.fixed_angle_deg for sweep in volume] == [0.5, 1.5, 2.5]
    dbz, dwr = volume[0]["DBZH"], volume[0]["DWR"]
    front = (dbz > 15) & (np.fmax.accumulate(dbz, axis=1) < 35)
    assert np.nanmedian(dwr[front]) == pytest.approx(5, abs=1.5)
    assert np.nanmedian(dwr[:, -40:]) > 8 and np.isfinite(volume[0]["AH_DW"]).any()
