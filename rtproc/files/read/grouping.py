"""Which files belong to one volume, when they are split by sweep or by moment."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from rtproc.files.read.scan import Piece, turn_deg
from rtproc.model.pulses import ScanMode
from rtproc.model.rays import SweepInfo

_SAME_ANGLE_DEG = 0.06
_SAME_START_NS = 2 * 10**9
_LONGEST_PAUSE_NS = 120 * 10**9  # between the sweeps of a volume


@dataclass
class _Bundle:
    """Files that hold the same sweeps."""

    paths: list[Path]
    pieces: list[Piece]  # in time order

    @property
    def info(self) -> SweepInfo:
        return self.pieces[0].sweep.info

    @property
    def end_ns(self) -> int:
        return self.pieces[-1].sweep.span_ns[1]


def same_sweep(one: Piece, other: Piece) -> bool:
    first, second = one.sweep.info, other.sweep.info
    if one.own and first.sweep_index != second.sweep_index:
        return False
    return _same_tilt(first, second) and abs(first.start_ns - second.start_ns) <= _SAME_START_NS


def group_files(files: Mapping[Path, list[Piece]]) -> list[list[Path]]:
    """The files of each volume, earliest volume first."""
    series: dict[tuple[object, ...], list[_Bundle]] = {}
    bundles = [
        _Bundle([path], sorted(pieces, key=lambda piece: piece.sweep.info.start_ns))
        for path, pieces in files.items()
    ]
    for bundle in sorted(bundles, key=lambda bundle: bundle.info.start_ns):
        earlier = series.setdefault(_series(bundle), [])
        pairs = itertools.product(earlier[-1].pieces if earlier else [], bundle.pieces)
        if not bundle.pieces[0].own and any(itertools.starmap(same_sweep, pairs)):
            earlier[-1].paths += bundle.paths
        else:
            earlier.append(bundle)
    volumes = [volume for each in series.values() for volume in _volumes(each)]
    volumes.sort(key=lambda volume: volume[0].info.start_ns)
    return [[path for bundle in volume for path in bundle.paths] for volume in volumes]


def _series(bundle: _Bundle) -> tuple[object, ...]:
    info = bundle.info
    radar = info.stream.radar
    band = round(100 * (radar.wavelength_m or 0))  # two radars may share a name and a site
    if bundle.pieces[0].own:
        return radar.name, band, info.volume_start_ns, info.volume_index
    place = [round(value or 0, 2) for value in (radar.latitude_deg, radar.longitude_deg)]
    kind = ScanMode.PPI if info.scan_mode is ScanMode.SECTOR else info.scan_mode
    # One radar's files do not always agree on its name.
    return "" if any(place) else radar.name, band, *place, kind


def _volumes(bundles: list[_Bundle]) -> list[list[_Bundle]]:
    """A volume ends at a long pause, or has ended when an angle comes round again."""
    if bundles[0].pieces[0].own:
        return _runs(bundles)
    volumes = [bundles[:1]]
    for bundle in bundles[1:]:
        current = volumes[-1]
        named_together = bundle.info.volume_start_ns == current[-1].info.volume_start_ns
        if not named_together and bundle.info.start_ns - current[-1].end_ns > _LONGEST_PAUSE_NS:
            volumes.append([bundle])
            continue
        repeats = [index for index, other in enumerate(current) if _share_a_tilt(other, bundle)]
        current.append(bundle)
        if repeats and not named_together:
            # The new volume began where the antenna made its longest move since then.
            cut = max(
                range(repeats[-1] + 1, len(current)), key=lambda i: _move(*current[i - 1 : i + 1])
            )
            volumes[-1:] = current[:cut], current[cut:]
    return volumes


def _runs(bundles: list[_Bundle]) -> list[list[_Bundle]]:
    """Our files of one volume. If it was processed twice, the results are kept apart."""

    def rivals(one: Piece, other: Piece) -> bool:
        return same_sweep(one, other) and (
            one.own_format == other.own_format or one.sweep.provenance != other.sweep.provenance
        )

    runs: list[list[_Bundle]] = []
    for bundle in bundles:
        for run in runs:
            held = [piece for other in run for piece in other.pieces]
            if not any(itertools.starmap(rivals, itertools.product(held, bundle.pieces))):
                run.append(bundle)
                break
        else:
            runs.append([bundle])
    return runs


def _move(before: _Bundle, after: _Bundle) -> tuple[bool, float]:
    turn = turn_deg(after.info.fixed_angle_deg - before.pieces[-1].sweep.info.fixed_angle_deg)
    return before.info.volume_start_ns != after.info.volume_start_ns, abs(turn)


def _share_a_tilt(one: _Bundle, other: _Bundle) -> bool:
    pairs = itertools.product(one.pieces, other.pieces)
    return any(_same_tilt(first.sweep.info, second.sweep.info) for first, second in pairs)


def _same_tilt(one: SweepInfo, other: SweepInfo) -> bool:
    return not abs(turn_deg(one.fixed_angle_deg - other.fixed_angle_deg)) >= _SAME_ANGLE_DEG
