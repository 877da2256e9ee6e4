"""`rtproc bench`: speed, as ratios from one run."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from rtproc.cli.options import Config, Overrides, settings_from
from rtproc.model.errors import SettingsError
from rtproc.model.limits import MAX_GATES


def _peer(text: str) -> Any:
    return typer.Option(metavar="COMMAND", help=f"{text} {{}} stands for the IWRF file.")


def command(
    pulses: Annotated[int, typer.Option(min=8, max=1024, help="Pulses a dwell.")] = 64,
    gates: Annotated[int, typer.Option(min=1, max=MAX_GATES, help="Gates a pulse.")] = 1000,
    lrose: Annotated[str | None, _peer("Ts2Moments, eight fields.")] = None,
    lrose_clutter: Annotated[str | None, _peer("Ts2Moments with clutter detection.")] = None,
    radarkit: Annotated[
        str | None, _peer("Times RadarKit's kernel and prints M samples per CPU-second.")
    ] = None,
    shapes: Annotated[bool, typer.Option("--shapes", help="Also try other shapes.")] = False,
    memory: Annotated[bool, typer.Option("--memory", help="Also measure memory.")] = False,
    soak: Annotated[
        float | None,
        typer.Option(
            min=1, max=1e6, metavar="SECONDS", help="Only run the live service this long."
        ),
    ] = None,
    faults: Annotated[
        bool,
        typer.Option(
            "--faults",
            help="With --soak: record, break something every minute, and account for every pulse.",
        ),
    ] = False,
    gpu: Annotated[
        bool, typer.Option("--gpu", help="Only test and time the GPU, and print a report.")
    ] = False,
    presets: Annotated[
        bool, typer.Option("--presets", help="Also give the load of five operational radars.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the rates.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Little data: a rough check.")] = False,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Measure speed on simulated signals, beside plain numpy and any peers, as Markdown.

    It needs about 1 GB of memory and 3 GB of temporary disk.
    """
    settings = settings_from(config, overrides)
    from rtproc.bench import speed
    from rtproc.bench.speed_data import Workload

    if faults and not soak:
        raise SettingsError("--faults needs --soak SECONDS")
    if gpu:
        from rtproc.bench.gpu_report import report

        for line in report(settings):
            print(line, flush=True)
        return
    if soak:
        from rtproc.bench.soak import soak as plain_soak
        from rtproc.bench.soak_faults import soak_with_faults
        from rtproc.cli.report import progress_bar
        from rtproc.service.logs import start_logging

        if config:
            raise SettingsError("--soak has its own radar: give settings with --set, not --config")
        start_logging()
        with progress_bar("Soaking") as progress:
            run_soak = soak_with_faults if faults else plain_soak
            result = run_soak(soak, overrides or (), progress)
        print(f"{speed.hardware()}.\n\n{result.markdown()}")
        if any(getattr(result, "errors", {}).values()):
            raise typer.Exit(1)
        return
    workload = Workload(pulses, gates, samples=Workload.samples // (64 if quick else 1))
    title = f"{pulses} pulses × {gates:,} gates × 2 channels, float32; {speed.hardware()}"
    print(f"{title}.\n", flush=True)
    with tempfile.TemporaryDirectory(prefix="rtproc-bench-") as folder:
        bench = speed.Bench(workload, Path(folder), config, overrides or [], 1 if quick else 3)
        rates = list(bench.rates(speed.Peers(lrose, lrose_clutter, radarkit)))
        print(speed.table(rates), end="\n\n", flush=True)
        if plot:
            speed.draw(rates, title, plot)
        print(*bench.scaling(), *bench.gpu(), bench.start_up(), sep="\n", flush=True)
        for asked, lines in (
            (presets, bench.presets),
            (shapes, bench.shapes),
            (memory, bench.memory),
        ):
            if asked:
                print()
                for line in lines():
                    print(line, flush=True)
