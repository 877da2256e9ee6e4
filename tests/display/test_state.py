"""What the display keeps, and what it sends to bring a page up to date."""

import gc
import json
import struct
import weakref
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtproc.model.fields import FIELDS
from rtproc.model.flags import Flag
from rtproc.model.limits import MAX_SWEEP_RAYS, MAX_VOLUME_SWEEPS
from rtproc.service.display import frames
from rtproc.service.display.layers import LAYERS, catalogue, confidence_of
from rtproc.service.display.scans import Scans
from tests.display.harness import rays_of, sweep

MIB = 2**20


def filled(*names, value=30.0, shape=(36, 50), **options):
    return sweep({name: np.full(shape, value) for name in names}, **options)


class Page:
    """Holds what a browser would."""

    def __init__(self, scans, *names, **view):
        self.framer, self.planes, self.state = frames.Framer(scans), {}, {}
        self.show(*names, **view)

    def show(self, *names, **view):
        panels = [{"name": name} for name in names]
        self.framer.view = frames.View(type="view", panels=panels, **view)

    def update(self):
        """The bytes of gates that came."""
        count = 0
        for message in self.framer.frame():
            if isinstance(message, str):
                self.state |= json.loads(message)
                continue
            (length,) = struct.unpack_from("<I", message)
            header, body = json.loads(message[4 : 4 + length]), message[4 + length :]
            assert len(body) <= frames.CHUNK_BYTES
            rows = self.planes.setdefault(header["plane"], [])
            assert header["first"] == len(rows)
            rows += np.frombuffer(body, np.uint8).reshape(-1, header["gates"]).tolist()
            count += len(body)
        held = {sheet[key] for sheet in self.sheets(*range(4)) for key in ("plane", "trust")}
        self.planes = {key: rows for key, rows in self.planes.items() if key in held}
        return count

    def sheets(self, *panels):
        return [s for i, p in enumerate(self.state["panels"]) if i in panels for s in p["sheets"]]

    def codes(self, panel=0):
        return [np.array(self.planes[sheet["plane"]]) for sheet in self.sheets(panel)]


def test_bytes_are_equal_steps_of_the_colour_bar():
    values = np.float32([np.nan, -np.inf, -11, -10, -9.8, -9.7, 27.5, 64.9, 65, 1e30, np.inf])
    codes = LAYERS["DBZH"].codes(values, -10, 65)
    assert codes.tolist() == [0, 1, 1, 1, 1, 2, 128, 255, 255, 255, 255]


def test_phase_wraps_round_the_middle_of_its_bar():
    def codes(low, high, *values):
        return LAYERS["PHIDP"].codes(np.float32(values), low, high).tolist()

    assert codes(-180, 180, 190, -170, np.nan) == [8, 8, 0]
    assert codes(0, 360, -90, 270) == [192, 192]
    assert codes(0, 90, -5, 45, 100, 355) == [1, 128, 255, 1]


def test_every_field_and_flag_can_be_shown():
    assert catalogue()["fields"].keys() == FIELDS.keys()
    assert [entry["bit"] for entry in catalogue()["flags"]] == list(Flag)
    judges = [confidence_of(name) for name in ("ZDR", "ZDR_CORR", "KDP", "DBZH")]
    assert judges == ["CONF_ZDR", "CONF_ZDR", "CONF_KDP", None]
    flags = np.uint32([0, Flag.HAIL, Flag.SPECKLE, Flag.HAIL | Flag.SPECKLE])
    assert LAYERS["FLAGS.HAIL"].codes(flags, 0, 1).tolist() == [0, 255, 0, 255]
    assert LAYERS["FLAGS"].codes(flags, 0, 5).tolist() == [0, 52, 52, 103]


def test_only_new_rays_of_the_fields_on_show_are_sent():
    scans, whole = Scans(MIB), filled("DBZH", "ZDR", "KDP", final=False)
    page = Page(scans, "DBZH", "DBZH", "ZDR")
    scans.add_rays(rays_of(whole, 0, 10))
    assert page.update() == 2 * 10 * 50
    assert list(page.framer.frame()) == []
    scans.add_rays(rays_of(whole, 10, 11))
    assert page.update() == 2 * 50
    scans.add_sweep(whole)
    assert page.update() == 2 * 36 * 50
    scans.add_sweep(replace(whole, final=True, fields=whole.fields | {"ZDR": whole["ZDR"] + 1}))
    assert page.update() == 36 * 50


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 6), st.booleans()), min_size=1))
def test_a_page_holds_the_same_however_many_frames_it_missed(batches):
    scans = Scans(MIB)
    page, rows = Page(scans, "DBZH"), []
    for count, gates, looks in batches:
        value = len(rows) % 70 - 9
        scans.add_rays(rays_of(filled("DBZH", value=value + 0.1, shape=(count, gates))))
        rows += [[1 + int((value + 10.1) * 255 / 75)] * gates] * count
        if looks:
            page.update()
    page.update()
    widest = max(map(len, rows))
    assert page.codes()[0].tolist() == [row + [0] * (widest - len(row)) for row in rows]


def test_a_sweep_is_painted_over_the_last_with_one_colour_bar():
    scans = Scans(MIB)
    scans.add_sweep(filled("VRADH", value=5, nyquist_m_s=10))
    page = Page(scans, "VRADH")
    page.update()
    assert page.state["panels"][0]["limits"] == [-10, 10] and page.codes()[0][0, 0] == 192
    scans.add_rays(rays_of(filled("VRADH", value=5, nyquist_m_s=25, index=1, angle_deg=2), 0, 3))
    page.update()
    assert page.state["panels"][0]["limits"] == [-25, 25]
    assert [(len(codes), codes[0, 0]) for codes in page.codes()] == [(3, 154), (36, 154)]


def test_the_overlay_and_the_indices_wait_for_a_judged_sweep():
    scans = Scans(MIB)
    scans.add_sweep(filled("DBZH", "ZDR", "CONF_ZDR", "NBF_XI"))
    scans.add_rays(rays_of(filled("DBZH", "ZDR", index=1, angle_deg=2), 0, 3))
    page = Page(scans, "DBZH", "ZDR", "NBF_XI", trust=True)
    page.update()
    assert [[len(codes) for codes in page.codes(i)] for i in range(3)] == [[3, 36], [36], [36]]
    assert "CONF_ZDR" in page.sheets(1)[0]["trust"]


def test_a_late_final_sweep_does_not_replace_a_newer_one():
    scans = Scans(MIB)
    first, second = (filled("DBZH", index=index, final=False) for index in (0, 1))
    for item in (first, second, replace(first, final=True)):
        scans.add_sweep(item)
    assert [scan.info.sweep_index for scan in scans.scans] == [1]


def test_another_radar_clears_the_tilts():
    scans = Scans(MIB)
    scans.add_sweep(filled("DBZH"))
    scans.add_rays(rays_of(filled("DBZH", index=1, angle_deg=2, name="OTHER")))
    assert [scan.angle_deg for scan in scans.scans] == [2]


@pytest.mark.parametrize("limit_mib", [1, 4, 12])
def test_memory_is_bounded_and_high_tilts_lose_rare_fields_first(limit_mib):
    scans, alive = Scans(limit_mib * MIB), []
    scans.on_show = lambda: {"LDR"}
    for index in range(20):
        whole = filled(*FIELDS, shape=(36, 500), index=index, angle_deg=index)
        scans.add_rays(rays_of(whole))
        scans.add_sweep(whole)
        alive += map(weakref.ref, whole.fields.values())
    del whole
    gc.collect(0)
    assert sum(array.nbytes for ref in alive if (array := ref()) is not None) <= limit_mib * MIB
    assert all({"DBZH", "LDR"} <= scan.versions.keys() for scan in scans.scans)
    assert limit_mib == 1 or scans.scans[0].angle_deg == 0
    assert scans.scans[-1].trimmed == (limit_mib == 1)
    assert (len(scans.scans) == 20) == (limit_mib == 12)


def test_rays_that_never_become_a_sweep_are_bounded():
    scans, rays = Scans(8 * MIB), rays_of(filled("DBZH", shape=(1000, 4)))
    for _ in range(50):
        scans.add_rays(rays)
    assert len(scans.scans) <= 2 and max(scan.count for scan in scans.scans) <= MAX_SWEEP_RAYS
    for index in range(100):
        scans.add_rays(rays_of(filled("DBZH", shape=(1, 4), index=index, angle_deg=index)))
    assert len(scans.scans) == MAX_VOLUME_SWEEPS + 1


def test_a_frame_that_waits_for_a_slow_page_holds_only_its_own_fields():
    scans, whole = Scans(MIB), filled("DBZH", "ZDR")
    other = weakref.ref(whole["ZDR"])
    scans.add_sweep(whole)
    waiting = Page(scans, "DBZH").framer.frame()
    scans.add_sweep(whole := filled("DBZH", index=1))
    assert other() is None and len(list(waiting)) == 2
