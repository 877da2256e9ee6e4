"""Coverage-guided fuzzing of the parsers of recordings, settings and tables, with atheris.

    python -m tests.fuzz.fuzz_files TARGET CORPUS_FOLDER -max_total_time=120 -rss_limit_mb=1024

A parser may yield damage or raise the errors meant for users. Anything else is a finding, and so is
a warning. `test_seeds.py` runs the same targets on changed seeds.
"""

import contextlib
import io
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

if __name__ == "__main__":
    import atheris

    instrumented = atheris.instrument_imports(include=["rtproc", "rtproc_drivers"])
else:
    instrumented = contextlib.nullcontext()

with instrumented:
    from rtproc_drivers.arrays import ArrayDriver
    from rtproc_drivers.iwrf import IwrfDriver
    from rtproc_drivers.radarkit import RadarKitDriver
    from rtproc_drivers.tsarchive import TsArchiveDriver

    from rtproc.model.driver import Mode, Source
    from rtproc.model.errors import RtprocError
    from rtproc.model.settings.load import load_settings
    from rtproc.quality.antenna.pattern_files import read_patterns
    from rtproc.rain.disdrometer import read_disdrometer
    from tests.drivers import foreign
    from tests.drivers.streams import Result, iwrf_bytes, make_block, parse, trickle

PAIRS = np.arange(1, 49, dtype=np.int16).reshape(3, 2, 4, 2)
DESCRIPTION = b"""mode = "simultaneous"
axes = ["pulse", "channel", "gate"]
prt_s = [0.001, 0.0015]
first_gate_m = 100
gate_spacing_m = 50
start_time = 2024-01-01T00:00:00Z
azimuth_deg = "az"
elevation_deg = 1
samples = { all = "iq" }
[radar]
wavelength_m = 0.1
"""
ARRAYS = {"iq": PAIRS[..., 0] + 1j * PAIRS[..., 1], "az": np.arange(3.0), "h": PAIRS[:, 0]}
SITE_FILE = b"""[radar]
name = "X"
wavelength_m = 0.1
[dwell]
pulses = 64
[output]
fields = ["DBZH", "ZDR"]
[input]
follow = "newest"
options = { packing = "legacy" }
"""


def stream_target(driver):
    def target(data, folder):
        # The last byte chooses how the stream is cut into pieces.
        pieces = data and data[-1] % 4 == 3
        check(parse(trickle(data, 61 + data[-1], data[-1] % 8 == 3) if pieces else data, driver))

    return target


def check(result):
    for block in result.blocks:
        gates = block.headers["gates"]
        assert ((gates > 0) & (gates <= block.samples.shape[2])).all()
        assert block.samples.flags.aligned
        assert block.info == block.info and block.info.gate_spacing_m > 0  # no NaN


def read_arrays(folder, description, content):
    (folder / "x.toml").write_bytes(description)
    (folder / "x.data").write_bytes(content)
    check(Result(ArrayDriver().read(Source(str(folder / "x.toml")))))


def saved(save, **options):
    file = io.BytesIO()
    save(file, **options)
    return file.getvalue()


def site_file(data, folder):
    (folder / "site.toml").write_bytes(data)
    with contextlib.suppress(RtprocError):
        load_settings(overrides=data.decode(errors="replace").splitlines()[:4])
    load_settings(folder / "site.toml")


def pattern_file(data, folder):
    (folder / "pattern.csv").write_bytes(data)
    read_patterns(folder / "pattern.csv")


def drop_counts(data, folder):
    counts, _, limits = data.partition(b"====")
    (folder / "counts.csv").write_bytes(counts)
    (folder / "edges.txt").write_bytes(limits)
    record = read_disdrometer([folder / "counts.csv"], folder / "edges.txt" if limits else None)
    assert (record.counts >= 0).all()


def pattern_seeds():
    angles = np.arange(-4, 5) * 0.3
    cut = "angle,h,v\n" + "".join(f"{x:.1f},{-12 * x * x:.2f},{-13 * x * x:.2f}\n" for x in angles)
    yield cut.encode()
    yield ("Range test\n" + cut.replace(",", ";").replace(".", ",")).encode("utf-16")
    grid = (f"{x:.1f} {y:.1f} {-12 * (x * x + y * y):.1f}" for x in angles for y in angles)
    rows = (f"{row} {row.split()[-1]}\n" for row in grid)
    yield ("azimuth elevation h v\n" + "".join(rows)).encode()


def drop_count_seeds():
    yield b"time,a,b\n2006-01-20 13:58,120,3\n2006-01-20 13:59,0,0\n====0.5 1\n1 2\n"
    yield b"Site\ndate;time;0,5-1;1-2\n20.01.2006;1:58 PM;12;3\n20.01.2006;1:59 PM;;\n"


def iwrf_seeds():
    yield iwrf_bytes(make_block(3, 2), make_block(2, 2, Mode.STAR, dtype=np.int16))
    others = foreign.packet(9, 128, {60: ("i", 1)}) + foreign.packet(0x11, 136, {88: ("f", 5)})
    for encoding in range(1, 6):
        order = "<>"[encoding % 2]
        pulses = [
            foreign.iwrf_pulse(n, x, encoding, order, encoding % 2) for n, x in enumerate(PAIRS)
        ]
        metadata = foreign.iwrf_metadata(encoding + 1, order, calibration={116: ("f", -70)})
        yield pulses[0] + metadata + others + pulses[1] + b"garbage" + pulses[2]
    yield metadata + foreign.packet(3, 4096, {56: ("i", 3)}) + pulses[0] * 30


def tsarchive_seeds():
    for mode in (2, 3):
        pulses = (foreign.tsarchive_pulse(n, codes) for n, codes in enumerate(PAIRS))
        yield foreign.tsarchive_info(iPolarization=mode, iSampleSize=64) + b"".join(pulses)


def radarkit_seeds():
    for version, kind in ((4, 1), (5, 2), (6, 1), (8, 1), (8, 2)):
        samples, taps = PAIRS.astype("f4" if kind == 2 else "i2"), [1, 1j][: 1 + version // 6]
        pulses = (foreign.radarkit_pulse(n, x, version > 6) for n, x in enumerate(samples))
        yield foreign.radarkit_header(version, kind, taps=taps) + b"".join(pulses)


def container_seeds():
    from scipy.io import savemat

    yield saved(savemat, mdict=ARRAYS)
    yield saved(savemat, mdict=ARRAYS, do_compression=True)
    yield saved(np.savez, **ARRAYS)
    yield saved(np.savez_compressed, **ARRAYS)


def description_seeds():
    yield DESCRIPTION
    timed = DESCRIPTION.replace(b"prt_s = [0.001, 0.0015]", b'time_s = "az"\ntx_phase_deg = "az"')
    yield timed
    turns = DESCRIPTION.replace(b"simultaneous", b"star").replace(
        b'all = "iq"', b'h = "h", v = "h"'
    )
    yield turns.replace(b'"channel", "gate"', b'"ray", "iq"')


NPZ = saved(np.savez, **ARRAYS)
TARGETS = {
    "iwrf": (stream_target(IwrfDriver), iwrf_seeds),
    "tsarchive": (stream_target(TsArchiveDriver), tsarchive_seeds),
    "radarkit": (stream_target(RadarKitDriver), radarkit_seeds),
    "containers": (lambda data, folder: read_arrays(folder, DESCRIPTION, data), container_seeds),
    "description": (lambda data, folder: read_arrays(folder, data, NPZ), description_seeds),
    "settings": (site_file, lambda: [SITE_FILE, b"dwell.pulses=64\noutput.fields=[ZDR]"]),
    "patterns": (pattern_file, pattern_seeds),
    "disdrometer": (drop_counts, drop_count_seeds),
}


def run(name, data, folder):
    with warnings.catch_warnings(), contextlib.suppress(RtprocError):
        warnings.simplefilter("error", RuntimeWarning)
        TARGETS[name][0](data, folder)


def main():
    name, corpus = sys.argv[1], Path(sys.argv[2])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name][1]()):
        (corpus / f"seed-{number}").write_bytes(seed)
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        atheris.Setup([sys.argv[0], *sys.argv[2:]], lambda data: run(name, data, Path(folder)))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
