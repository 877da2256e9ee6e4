"""Fuzzes the wire decoders: `python -m tests.fuzz.fuzz_wire -max_total_time=120`, with atheris."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["rtproc.wire", "rtproc.model.pulses"]):
    from tests.wire.samples import decode_all, valid_messages

NEXT_FRAME, NEXT_MESSAGE = b"\xc1\xc1F", b"\xc1\xc1M"  # msgpack never uses the byte c1


def decode(data):
    decode_all(message.split(NEXT_FRAME) for message in data.split(NEXT_MESSAGE))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        seeds = [NEXT_FRAME.join(frames) for frames in valid_messages()]
        for index, seed in enumerate([*seeds, NEXT_MESSAGE.join(seeds[-2:])]):
            Path(corpus, str(index)).write_bytes(seed)
        atheris.Setup([*sys.argv, "-rss_limit_mb=1024", "-timeout=10", corpus], decode)
        atheris.Fuzz()
