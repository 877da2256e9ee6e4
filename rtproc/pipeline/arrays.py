"""The pipeline for data in memory."""

from collections.abc import Iterable

from rtproc.model.pulses import Damage, PulseBlock
from rtproc.model.rays import Sweep
from rtproc.model.settings import Settings
from rtproc.model.stages import Sink
from rtproc.pipeline.pipeline import Pipeline


class _Keep(Sink):
    def __init__(self) -> None:
        self.sweeps: list[Sweep] = []

    def sweep(self, sweep: Sweep) -> None:
        self.sweeps.append(sweep)


def process_blocks(items: Iterable[PulseBlock | Damage], settings: Settings) -> list[Sweep]:
    """The final sweeps that a stream gives."""
    kept = _Keep()
    with Pipeline(settings, [kept]) as pipeline:
        for item in items:
            pipeline.push(item)
    return kept.sweeps
