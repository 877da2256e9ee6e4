import numpy as np
import pytest

from rtproc.files.read import read_volumes
from rtproc.model.flags import Flag
from rtproc.model.pulses import PulseBlock
from rtproc.pipeline.arrays import process_files
from tests.pipeline.weather import assert_same_sweeps, in_blocks, part, stream, write


def test_consecutive_files_are_one_stream_and_a_second_run_keeps_the_first(tmp_path, cli):
    inputs = [write(tmp_path / f"{i}.dat", b) for i, b in enumerate(in_blocks(stream(), 1000))]
    done = cli("process", *inputs, "-o", tmp_path / "out")
    (path,) = (tmp_path / "out").iterdir()
    assert "72 rays, 3 sweeps, 1 volume" in done.stdout and str(path) in done.stdout
    assert_same_sweeps(
        *read_volumes([path]), list(process_files(write(tmp_path / "whole", stream())))
    )

    before = path.read_bytes()
    cli("process", inputs[0], "-o", tmp_path / "out")
    assert path.read_bytes() == before and len(list(path.parent.iterdir())) == 2


def test_every_kind_of_damage_is_placed_and_every_intact_pulse_used(tmp_path, cli):
    block = part(stream(), np.delete(np.arange(850), 126))
    samples = block.samples.copy()
    samples[300, 0, 50] = np.nan
    data = bytearray(
        write(tmp_path / "in", PulseBlock(block.info, block.headers, samples)).read_bytes()
    )
    packet = 256 + samples[0].nbytes
    garbage_at = len(data) - 400 * packet
    data[garbage_at:garbage_at] = b"garbage" * 9
    (tmp_path / "in").write_bytes(data[:-100])

    done = cli("process", tmp_path / "in", "-o", tmp_path / "out", status=3)
    for place in ("pulse 127", "pulse 301", f"byte {garbage_at}", f"byte {len(data) - packet}"):
        assert place in done.stderr.replace(",", "")
    ((sweep,),) = read_volumes([tmp_path / "out"])
    assert sweep.headers["pulses"].sum() == 848
    assert np.count_nonzero(sweep["FLAGS"] & Flag.BAD_SAMPLES) == 1


@pytest.mark.parametrize("content", [b"", b"Dear diary," * 50], ids=["empty", "foreign"])
def test_a_file_that_is_no_recording_is_refused_by_name(tmp_path, cli, content):
    (tmp_path / "odd.iwrf").write_bytes(content)
    assert "odd.iwrf" in cli("process", tmp_path / "odd.iwrf", "-o", tmp_path, status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["odd.iwrf"]


def test_wrong_usage_and_settings_exit_with_2(tmp_path, cli):
    done = cli("process", "x", "-o", tmp_path, "--set", "dwell.pulse=3", status=2)
    assert "Did you mean dwell.pulses" in done.stderr
    assert "--output" in cli("process", "x", status=2).stderr
