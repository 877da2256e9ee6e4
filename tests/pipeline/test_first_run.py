import subprocess
import sys
from contextlib import nullcontext

import pytest

from rtproc.model.settings.load import make_settings
from rtproc.pipeline import first_run

PLAIN = {"output.fields": ["DBZH"], "clutter.mode": "off", "moments.estimator": "pulse-pair"}


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(first_run, "cache_folder", lambda: str(tmp_path))


def test_a_helper_answers_for_each_part_and_ends_with_its_input():
    names = "".join(f"{part}\n" for part in first_run.PARTS)
    command = [sys.executable, "-m", first_run.__name__, "--helper"]
    helper = subprocess.run(command, input=names, capture_output=True, text=True)
    assert (helper.returncode, helper.stdout, helper.stderr) == (0, names, "")


def test_only_what_is_needed_is_compiled_and_only_once(empty_cache, monkeypatch):
    shown = []
    monkeypatch.setattr(first_run, "Popen", lambda _, **pipes: subprocess.Popen(["cat"], **pipes))
    for settings, parts in ((PLAIN, ["moments"]), ({}, ["fit", "rays", "sweeps"]), ({}, [])):
        shown.clear()
        missing = first_run.missing_parts(make_settings(settings))
        first_run.compile_on_all_cores(
            make_settings(settings), lambda: nullcontext(lambda *steps: shown.append(steps))
        )
        assert sorted(missing) == parts
        assert shown == [(k + 1, len(parts)) for k in range(len(parts))]


def test_nothing_is_compiled_ahead_where_it_cannot_be_kept(monkeypatch):
    monkeypatch.setattr(first_run, "cache_folder", lambda: "")
    assert first_run.missing_parts(make_settings({})) == {}


@pytest.mark.parametrize("program", ["false", "no such program"])
def test_a_part_that_failed_is_tried_again(program, empty_cache, monkeypatch):
    monkeypatch.setattr(sys, "executable", program)
    first_run.compile_on_all_cores(make_settings({}), lambda: nullcontext(lambda *_: None))
    assert list(first_run.missing_parts(make_settings({}))) == list(first_run.PARTS)
