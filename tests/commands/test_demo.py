import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
from matplotlib.image import imread

from rtproc.files.read import read_volumes

ROOT = Path(__file__).parents[2]


def test_twenty_seconds_give_a_volume_with_indices_and_a_picture(tmp_path, cli):
    done = cli("demo", "--seconds", 20, "-o", tmp_path)
    (volume,), (picture,) = list(tmp_path.glob("*.nc")), list(tmp_path.glob("*.png"))
    assert all(text in done.stdout for text in (str(volume), str(picture), "http://127.0.0.1:"))
    assert "received 1,080 rays" in done.stdout
    (sweeps,) = read_volumes([volume])
    assert [len(sweep) for sweep in sweeps] == [360] * 3
    assert np.nanmin(sweeps[0]["NBF_XI"]) < 0.98 and np.nanmax(sweeps[0]["DBZH"]) > 50
    assert imread(picture).std() > 0.1


def test_the_wheel_holds_every_file_of_both_packages(tmp_path):
    source = tmp_path / "source"
    listed = subprocess.run(["git", "ls-files"], cwd=ROOT, capture_output=True, text=True)
    names = [name for name in listed.stdout.splitlines() if (ROOT / name).is_file()]
    for name in names:
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_bytes((ROOT / name).read_bytes())
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    packages = ("rtproc/", "drivers/rtproc_drivers/")
    assert shipped == {name.removeprefix("drivers/") for name in names if name.startswith(packages)}


def test_bench_reports_every_rate_and_runs_a_peers_command(tmp_path, cli):
    peer = f"{sys.executable} -c 'import os, sys; print(os.path.getsize(sys.argv[1]) and 123)' {{}}"
    plot = tmp_path / "speed.png"
    done = cli("bench", "--quick", "--gates", 200, "--radarkit", peer, "--plot", plot)
    rows = [line.split("|") for line in done.stdout.splitlines() if line.startswith("| ")][1:]
    rates = {row[1].strip(" *"): float(row[2].replace(",", "")) for row in rows}
    assert len(rates) == 9 and min(rates.values()) > 0 and plot.exists()
    assert rates["RadarKit: pulse pair kernel"] == 120  # to two figures
