import datetime
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtproc.model.errors import InputError
from rtproc.rain.disdrometer import read_disdrometer
from rtproc.rain.envelopes import rain_at
from rtproc.rain.experiment import run_experiment
from rtproc.rain.times import parse_time
from rtproc.rain.tuning import (
    K_OF_R,
    K_OF_Z_ABOVE_40_DBZ,
    PowerLaw,
    fit_power_law,
    tuned_z_of_r,
    tuning_warning,
)

START = datetime.datetime(2006, 1, 20, 13, 58, tzinfo=datetime.UTC)
TIMES = [START + datetime.timedelta(minutes=minute) for minute in (0, 1, 2, 4)]
COUNTS = [[1200, 30, 1], [0, 0, 0], [50, 7, 0], [9, 8, 7]]
LIMITS = "0.5 1 2\n1 2 3\n"


def table(form="%Y-%m-%d %H:%M", header="time,n1,n2,n3", counts=COUNTS):
    rows = [",".join([t.strftime(form), *map(str, n)]) for t, n in zip(TIMES, counts, strict=True)]
    return "\n".join([header, *rows]) + "\n"


def read(tmp_path, text, limits=LIMITS, **options):
    (tmp_path / "counts.csv").write_text(text)
    (tmp_path / "edges.txt").write_text(limits or "")
    return read_disdrometer([tmp_path / "counts.csv"], limits and tmp_path / "edges.txt", **options)


def check(record):
    assert record.time_s.tolist() == [time.timestamp() for time in TIMES]
    assert record.counts.tolist() == COUNTS and record.interval_s == 60
    assert record.classes.diameter_mm.tolist() == [0.75, 1.5, 2.5]


SPELLINGS = {
    **{
        form: table(form)
        for form in (
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y/%m/%d %H:%M:%S.000",
            "%d.%m.%Y %H:%M",
            "%d/%m/%y %H:%M",
            "%m/%d/%Y %I:%M %p",
            '"%b %d, %Y %H:%M"',
            "%a %d-%b-%Y %H:%M UTC",
            "%Y%m%d%H%M",
        )
    },
    "two columns": table("%d/%m/%Y,%H:%M", "Date,Time,1,2,3"),
    "five columns": table("%Y,%m,%d,%H,%M", "year,month,day,hour,minute,a1,a2,a3"),
    "five columns, no header": table("%Y,%m,%d,%H,%M", ""),
    "day of the year": table("%Y,%j,%H,%M", "").replace(",", "  "),
    "a spreadsheet's day": table("38737,%H:%M", "date,time,n1,n2,n3"),
    "full-width digits": table().replace("1200", "\uff11\uff12\uff10\uff10"),
    "other labels with digits": table("%Y-%m-%d %H:%M,0.5", "time,W [g/m^3],n1,n2,n3"),
    "spaces, no header": table(header="").replace(",", " "),
    "titles and semicolons": "Darwin RD-69\nArea;5000\n\n" + table().replace(",", ";"),
    "other columns": table("DRW,%Y-%m-%d %H:%M,2.5", "site,time,rain rate,n1,n2,n3"),
    "columns reversed": table(header="time,n10,n9,n8", counts=[row[::-1] for row in COUNTS]),
    "decimals": table(counts=[[f"{n}.000" for n in row] for row in COUNTS]),
    "an empty minute": table() + "2006-01-20 14:01,,,\n",
    "a flagged minute": table() + "2006-01-20 14:01,-9999,-9999,-9999\n",
    "a repeated minute": table() + "2006-01-20 14:00,50,7,0\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_record(tmp_path, name):
    check(read(tmp_path, SPELLINGS[name]))


@pytest.mark.parametrize(
    "limits",
    [
        "0,5;1\n1;2\n2;3\n",
        "0.5 1 2 3",
        "0.5\n1\n2\n3\n",
        "lower,0.5,1,2\nupper,1,2,3",
        "class,max mm,min mm\n1,1,0.5\n2,2,1\n3,3,2",
        None,
    ],
)
def test_every_spelling_of_the_classes(tmp_path, limits):
    check(read(tmp_path, table(header="time,0.5-1 mm,1-2 mm,2-3 mm"), limits))


@pytest.mark.parametrize(
    ("stamp", "expected"),
    [
        ("2006-01-20 23:28+09:30", "2006-01-20 13:58"),
        ("2006-01-20T08:58:00-0500", "2006-01-20 13:58"),
        ("38737.5819444", "2006-01-20 13:58"),
        ("1137765480", "2006-01-20 13:58"),
        ("1/20/2006 12:05 AM", "2006-01-20 00:05"),
        ("2006-01-19 24:00", "2006-01-20 00:00"),
        ("2006_020", "2006-01-20 00:00"),
    ],
)
def test_stamps(stamp, expected):
    assert parse_time(stamp, "mdy")[0] == np.datetime64(expected, "s").astype(int)


@given(st.text("0123456789-/.:_ TZapmjan+", max_size=25))
def test_any_stamp_is_a_likely_time_or_none(stamp):
    found = parse_time(stamp)
    assert found is None or -1e6 < found[0] < 8e9


@pytest.mark.parametrize(
    ("text", "limits", "cause"),
    [
        (table("01/02/2006 %H:%M"), LIMITS, "line 2: '01/02/2006 13:58' could be day or month"),
        (
            table().replace("01-20 14:00", "01-40 14:00"),
            LIMITS,
            "line 4: '2006-01-40 14:00' is not",
        ),
        (table("%H:%M"), LIMITS, "'13:58' is not a date and time"),
        (table().replace("1200", '"1,000"'), LIMITS, "separators of thousands"),
        (table().replace("1200", "1,200"), LIMITS, "line 2: has more cells"),
        (table().replace("1200", "12.5"), LIMITS, "not concentrations"),
        (table().replace("8,7", "8"), LIMITS, "line 5: '' in column 4 is no count"),
        (table() + "2006-01-20 14:00,1,1,1\n", LIMITS, "two different rows"),
        (table(), "0.5 1 2 3 4", "3 columns of counts for 4 size classes"),
        (table(), None, "--classes"),
        (table(), "class,lower\n1,0.5\n2,1\n3,2", "one limit is missing"),
        (table(), "500 1000 2000 3000", "in mm"),
        (table(), "0.75 1.5 2.5\n0.5 1 1", "must rise"),
    ],
    ids=lambda value: value if value and "\n" not in value else "",
)
def test_a_bad_table_is_refused_with_the_cause(tmp_path, text, limits, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(tmp_path, text, limits)


def test_limits_with_units(tmp_path):
    check(read(tmp_path, table(), "class,lower,upper\n-,mm,mm\n1,0.5 mm,1\n2,1 mm,2\n3,2 mm,3"))


def test_the_makers_classes(tmp_path):
    path = tmp_path / "counts.txt"
    labels = ["YYYY/MM/DD", "hh:mm:ss", *(f"n{i}" for i in range(1, 21)), "Dmax [mm]", "W [g/m^3]"]
    row = ["2003/12/06", "07:29:00", *map(str, range(20)), "5.4", "0.3"]
    path.write_text("\t".join(labels) + "\n" + "\t".join(row))
    joss = read_disdrometer([path])
    assert joss.counts.tolist() == [[*range(20)]] and joss.area_mm2 == 5000
    assert joss.classes.diameter_mm[[0, -1]] == pytest.approx([0.359, 5.373])
    path.write_text("2012 257 0 1 " + " 1" * 32)
    parsivel = read_disdrometer([path], Path("parsivel"))
    assert parsivel.classes.diameter_mm[[2, 10, -1]] == pytest.approx([0.3125, 1.375, 24.5])
    assert parsivel.area_mm2 == 5400 and parsivel.stamps([True]) == ["2012-09-13T00:01:00Z"]


def test_the_order_of_dates_can_be_given(tmp_path):
    days = [
        read(tmp_path, table("01/02/2006 %H:%M"), dates=order).day[0] for order in ("dmy", "mdy")
    ]
    assert days[0] - days[1] == 30


def test_counts_give_their_own_water_and_sixth_moment(tmp_path):
    record = read(tmp_path, table(), area_mm2=1000)
    diameter_mm = np.array([0.75, 1.5, 2.5])
    depth_mm = np.array(COUNTS) @ (np.pi / 6 * diameter_mm**3) / 1000
    assert record.drops.rate_mm_h == pytest.approx(60 * depth_mm)
    time_s, dbz = record.reflectivity(0.107)
    gunn_kinzer_m_s = np.array([3.06, 5.42, 7.42])
    z = COUNTS[0] @ (diameter_mm**6 / (0.001 * 60 * gunn_kinzer_m_s))
    assert dbz[0] == pytest.approx(10 * np.log10(z), abs=0.4)  # flat drops add 0.25 dB
    assert len(time_s) == 4 and dbz[1] == -np.inf


def test_days_without_clocks_in_a_folder_or_an_archive(tmp_path):
    files = {
        "dat_2006_021": "1 2 3 2006_021\n" * 5,
        "dat_2006_020": "4 5 6 2006_020\n" * 1440,
        "celllimits": LIMITS,
        "README": "Counts by class.",
    }
    (tmp_path / "site").mkdir()
    with zipfile.ZipFile(tmp_path / "site.zip", "w") as archive:
        for name, text in files.items():
            (tmp_path / "site" / name).write_text(text)
            archive.writestr(f"site/{name}", text)
    for path in (tmp_path / "site", tmp_path / "site.zip"):
        record = read_disdrometer([path])
        assert record.counts[[0, -1], 0].tolist() == [4, 1]
        time_s, _ = record.reflectivity(0.107)  # which minutes the short day lacks is not known
        assert len(time_s) == 1440 and time_s[13 * 60 + 58] == START.timestamp()
    (tmp_path / "site.zip").write_bytes((tmp_path / "site.zip").read_bytes()[:-40])
    with pytest.raises(InputError, match="cannot be unpacked"):
        read_disdrometer([tmp_path / "site.zip"])


def test_check_values_and_tuning():
    assert K_OF_Z_ABOVE_40_DBZ([1e4, 1e5]) == pytest.approx([0.373, 3.17], rel=2e-3)
    rate = np.geomspace(1, 100, 20)
    k_of_z = fit_power_law(200 * rate**1.6, K_OF_R(rate))
    tuned = tuned_z_of_r(k_of_z)
    assert (tuned.a, tuned.b) == pytest.approx((200, 1.6))
    assert tuning_warning(k_of_z) is None
    assert "nearly proportional" in tuning_warning(K_OF_Z_ABOVE_40_DBZ)
    assert fit_power_law([1, 2, 3], [5, 5, 5]) is None and fit_power_law([], []) is None


def test_the_fit_treats_both_axes_alike():
    x, y = np.random.default_rng(0).lognormal(0, 1, (2, 50))
    assert fit_power_law(x, x * y).b == pytest.approx(1 / fit_power_law(x * y, x).b)
    assert PowerLaw(2, 3).inverse(16) == pytest.approx(2)


def test_rain_whose_drops_differ_only_between_days(tmp_path):
    """Z, K and R are proportional within a day, so the daily fits must be exact."""
    rows = [
        f"2006-01-{day} 10:{minute:02d},{','.join(str((minute + 5) * n) for n in sizes)}"
        for day, sizes in ((20, (30, 4, 0)), (21, (5, 3, 1)), (22, (10, 9, 1)))
        for minute in range(40)
    ]
    result = run_experiment(read(tmp_path, "\n".join(rows)))
    rms = {name: result.errors_percent(mm)[0] for name, mm in result.estimated_mm.items()}
    assert rms["Daily Z-R"] < 1e-6 and rms["Daily K-R"] < 1e-6 and rms["Fixed Z-R"] > 10
    with pytest.raises(InputError, match="needs 2 days with 30 minutes"):
        run_experiment(read(tmp_path, "\n".join(rows[:20] + rows[21:80])))


def test_darwin(data):
    record = read_disdrometer([data / "dsd" / "darwin"])
    days, index = np.unique(record.day, return_inverse=True)
    totals_mm = np.bincount(index, record.drops.rate_mm_h / 60)
    assert (len(days), np.sum(totals_mm >= 1), round(totals_mm.sum())) == (99, 58, 863)
    result = run_experiment(record)
    rms = {name: result.errors_percent(mm)[0] for name, mm in result.estimated_mm.items()}
    # The thesis's order of merit, and its two conclusions.
    assert sorted(rms, key=rms.get) == [
        "Daily K-R",
        "Daily Z-R",
        "Tuned Z-R",
        "Fixed K-R",
        "Fixed Z-R",
    ]
    fixed, tuned = (result.errors_percent(mm[-1])[0] for mm in result.miscalibrated_mm.values())
    assert fixed > 1.4 * rms["Fixed Z-R"] and tuned == pytest.approx(rms["Tuned Z-R"], abs=0.5)
    assert result.heavy_k_of_z.b == pytest.approx(0.93, abs=0.05)


def test_bringis_envelopes_at_50_dbz():
    s, c = rain_at(50, 0.10, 10), rain_at(50, 0.0545, 10)
    # The paper reads its figures to the nearest half.
    tops = [s.zdr_db.max(), s.kdp_deg_km.max(), c.zdr_db.max(), c.kdp_deg_km.max()]
    assert tops == pytest.approx([3, 2, 4, 4], abs=0.26)
    bottoms = [s.zdr_db.min(), s.kdp_deg_km.min(), c.zdr_db.min(), c.kdp_deg_km.min()]
    assert bottoms == pytest.approx([1.5, 1.5, 1.5, 2], abs=0.55)
    assert s.rhohv.min() > 0.99 and abs(s.delta_deg).max() < 1 < c.delta_deg.max()


def test_the_commands(cli, tmp_path):
    found = json.loads(cli("dsd", "gamma", "--n0", 8000, "--d0", 1, "--json").stdout)
    assert found["S"]["dbzh"] == pytest.approx(10 * np.log10(8000 * 720 / 3.67**7), abs=0.4)
    assert "covers" in cli("dsd", "gamma", "--set", "radar.wavelength_m=0.008", status=2).stderr
    assert "1.5 to 3" in cli("dsd", "envelopes").stdout
    rows = [
        f"2006-01-{day} 10:{minute:02d},{minute * day},{minute + 9},{minute // 4}"
        for day in (20, 21)
        for minute in range(40)
    ]
    (tmp_path / "counts.csv").write_text("\n".join(rows))
    (tmp_path / "limits.txt").write_text(LIMITS)
    lines = cli("dsd", "measured", tmp_path / "counts.csv").stdout.splitlines()
    assert len(lines) == 81 and lines[1].startswith("2006-01-20T10:00:00Z,0.19")
    assert "Tuned Z-R" in cli("dsd", "experiment", tmp_path / "counts.csv", "-o", tmp_path).stdout
    assert (tmp_path / "experiment.png").stat().st_size > 10_000
