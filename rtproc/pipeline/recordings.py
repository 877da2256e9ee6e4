"""The pipeline from recordings to moment files."""

from collections.abc import Callable, Sequence
from pathlib import Path

from rtproc.files.writer import VolumeWriter
from rtproc.model.settings import Settings
from rtproc.pipeline.pipeline import Pipeline
from rtproc.pipeline.sources import read_inputs
from rtproc.pipeline.stats import Stats


def process_recordings(
    inputs: Sequence[str],
    folder: Path,
    settings: Settings,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[Stats, list[Path]]:
    """What was done, and the files written."""
    items = read_inputs(inputs, settings, progress=progress)
    writer = VolumeWriter(folder, settings)
    with Pipeline(settings, [writer]) as pipeline:
        for item in items:
            pipeline.push(item)
    return pipeline.stats, list(writer.written)
