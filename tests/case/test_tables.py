import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mpet_app.case import load_case
from mpet_app.case.values.tables.columns import Request, read_columns
from mpet_app.case.values.time_table import read_time_table
from mpet_app.case.values.units import FLOW
from mpet_app.errors import InputError

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

PLAIN = "time,Débit,p\n0,-0.5,1\n0.5,0.001,2\n2,1250.75,3\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "wave.csv"

    def read(content, column=None, time_column=None, **keys):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tuple(read_columns(path, Request(column, time_column, **keys)).rows.T.tolist())

    return read


@pytest.fixture
def waveform(base, tmp_path):
    """A case whose pressure on the left follows a table."""

    def waveform(text, *overrides, after_time=0.0, **keys):
        (tmp_path / "wave.csv").write_text(text)
        base["boundaries"]["left"]["pressure"] = {"csf": {"table": "wave.csv", **keys}}
        case = load_case(base, overrides, folder=tmp_path, after_time=after_time)
        return lambda t: case.boundaries["left"].pressure["csf"](None, t)

    return waveform


SAVED = {
    "BOM": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "Windows code page": PLAIN.encode("cp1252"),
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "Mac line ends": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "aligned by spaces": PLAIN.replace(",", "    "),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "Excel's separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "title": "Patient 7, visit 2\nRecorded 2021,,\n\n" + PLAIN,
    "blank rows": "\n" + PLAIN.replace("\n", "\n\n,,\n"),
    "stray spaces": PLAIN.replace(",", " , ").replace("\n", " \n "),
    "letter case": PLAIN.upper(),
    "decomposed accent": PLAIN.replace("é", "e\u0301"),
    "row of units": PLAIN.replace("p\n", "p\ns,m/s,Pa\n"),
    "unit in the heading": PLAIN.replace("Débit", "Débit [m/s]"),
    "NumPy's header": "# " + PLAIN,
    "number spellings": "time,Débit\n0.,-.5\n+.5,1e-3\n.2e1,1.25075D+03",
    "a note over two lines": 'time,note,Débit\n0,"at rest,\n5 min",-0.5\n0.5,,0.001\n2,,1250.75',
    "empty values": PLAIN.replace("0.5,0.001", "0.1,,7\n0.2\n0.5,0.001") + "3,,\nEnd of data\n",
    "spaces in headings": "time [s]  Mean ICP  Débit [m/s]\n0 1 -0.5\n0.5 1 0.001\n2 1 1250.75",
    "spaces before units": "time (s) p (m) Débit (m/s)\n0 1 -0.5\n0.5 1 0.001\n2 1 1250.75",
    "notes between spaces": "time Débit note\n0 -0.5 step 2 of 3\n0.5 0.001\n2 1250.75 end",
    "a counter headed #": "#,time,Débit\n1,0,-0.5\n2,0.5,0.001\n3,2,1250.75",
    "quotes": '"time","Débit"\n"0","-0,5"\n"0,5","0,001"\n"2","1.250,75"\n',
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, content):
    assert read(content, "Débit") == ([0, 0.5, 2], [-0.5, 0.001, 1250.75])


def test_thousands_are_read_where_one_cell_shows_both_marks(read):
    assert read("t,p\n0,100\n1,100.125\n")[1] == [100, 100.125]
    assert read("t;p\n0;12.000\n1;1.250,75\n")[1] == [12000, 1250.75]
    assert read('t,p\n0,"12,000"\n1,"1,250.75"\n')[1] == [12000, 1250.75]


@pytest.mark.parametrize("separator", ";\t")
def test_decimal_settles_what_a_point_marks(read, separator):
    text = "t;p\n0;950\n1;1.250\n".replace(";", separator)
    assert read(text, decimal=",")[1] == [950, 1250]
    assert read(text, decimal=".")[1] == [950, 1.25]
    with pytest.raises(ValueError, match="line 3: '1.250' is ambiguous.*`decimal`"):
        read(text)


def test_a_doubtful_point_far_down_a_table_of_whole_numbers_is_refused(read):
    with pytest.raises(ValueError, match="line 1501: '1.250' is ambiguous"):
        read("".join(f"{t};950\n" for t in range(1500)) + "1500;1.250")


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        ("t,p\n0,1\n2,1\n1,1\n", None, "line 4: the time 1 follows 2; times must be sorted"),
        ("t,p\n0,1\n1,1\n1,2\n1,3\n", None, "line 5: the time 1 is repeated twice"),
        ("t,p\n0,1\n,2\n2,3\n", None, "line 3: the cell in column 1 is empty"),
        ("t,p\n0,1\n1;2\n2,3\n", None, "line 3: '1;2' is not a number"),
        ("t p T\n0 10 37\n60    38\n120 12 39\n", "p", "line 3: its numbers do not fill"),
        ("t Mean ICP ABP\n0 10 90\n60 11 95\n", "ICP", "more headings than the rows have"),
        ("t,p, left,q,r\n0,1,2,3\n1,1,2,3\n", "q", "more headings than the rows have"),
        ('t,p,note\n0,1,"\n1,2,"\n2,3,\n', "p", "line 2: a quote is left open"),
        ("Sample,Dauer,p\n1,0,7\n2,60,8\n", "p", "may be a row index"),
        ("Messung,Dauer,p\n1,0,7\n2,60,8\n", "p", "may be a row index"),
        ("Day,Time,p\n1,10:00,7\n2,11:00,8\n", "p", "may each be time"),
        ("1 0 7\n2 60 8\n", 3, "may be a row index"),
        ("date,p\n01/02/2024,1\n02/02/2024,1\n", None, "line 3: the day and the month"),
        ("date,p\n2024-02-27,NaN\n2024-02-28,1\n2024-02-29,1\n", None, "line 2: 'NaN'"),
        ("date,p\n2024-02-28,1\n2024-02-30,1\n", None, "line 3: '2024-02-30' is no date"),
        ("t,p\n0,nan\n1,2\n2,3\n", None, "line 2: 'nan' in column 2 is not a number"),
        ("t,p\n0,1\n1,#N/A\n2,3\n", None, "line 3: '#N/A' in column 2 is not a number"),
        ("t,p\n0,1\n1,1e999\n", None, "not a finite number"),
        ("t,p\n0,1,5\n1,2,5\n", None, "with decimal commas, separate cells by ;"),
        ("t\tp\n0\t1,250\n1\t2,500\n", None, "'1,250' is ambiguous"),
        ("t;p\n0;1,5\n1;2.5\n", None, "one decimal mark throughout"),
        ("t,p,p\n0,1,2\n1,1,2\n", "p", "more than one column is called 'p'"),
        (",x,p\n0,0,1\n1,5,1\n", "p", "may be a row index"),
        ("n,time_s,time_h,p\n1,0,0,1\n2,5,1,1\n", "p", "may each be time; set `time_column`"),
        (PLAIN, "time", "column 1 is time"),
        (PLAIN, "Debit", "did you mean 'Débit'? Valid choices: Débit, p"),
        (PLAIN, None, "set `column` to one of Débit, p"),
        (PLAIN, 4, "no column 4"),
        ("t,p\n0,1\n", None, "at least two rows"),
        ("", None, "no row with a time and a value"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(read, content, column, cause):
    with pytest.raises(ValueError, match="wave.csv") as raised:
        read(content, column)
    assert cause in str(raised.value)


def test_a_workbook_is_told_from_text(read):
    with pytest.raises(InputError, match="save a workbook's sheet as CSV"):
        read(b"PK\x03\x04\x14\x00\x06\x00\x08\x00\x00\x00!\x00" + bytes(range(256)))


@seeded
@given(
    rows=st.dictionaries(st.floats(-1e9, 1e9), st.floats(-1e30, 1e30), min_size=2, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    top=st.sampled_from([[], ["t{}µ"], ["Mesure n° 3", "", "Time{}Q"]]),
    padding=st.sampled_from(["", " "]),
)
def test_any_table_is_read_back_exactly(read, rows, marks, encoding, newline, top, padding):
    times, values = map(list, zip(*sorted(rows.items()), strict=True))
    separator = padding + marks[0] + padding
    lines = [line.format(separator) for line in top]
    lines += [f"{t!r}{separator}{rows[t]!r}".replace(".", marks[1]) for t in times]
    assert read(newline.join(lines).encode(encoding)) == (times, values)


@settings(seeded, max_examples=500)
@given(
    st.text("0123,,;;..\n\n\n\t -e\"'#t", max_size=30).map(str.encode) | st.binary(max_size=20),
    st.sampled_from([None, 2, "t"]),
)
@example(b"t,e\n0,1\n1,\n2,3", 2)
def test_any_file_is_either_a_sound_table_or_refused(read, content, column):
    try:
        times, values = read(content, column)
    except (ValueError, InputError) as error:
        assert "wave.csv" in str(error)
    else:
        assert len(times) == len(values) > 1
        assert np.all(np.diff(times) >= 0) and np.isfinite(values).all()


def test_a_waveform_is_interpolated_linearly_in_its_units(waveform):
    pressure = waveform("t,p\n0,1\n1000,3\n2000,-1\n", unit="kPa", time_unit="ms")
    assert [pressure(t) for t in (0, 0.25, 1.5, 2)] == pytest.approx([1000, 1500, 1000, -1000])


def test_a_periodic_waveform_repeats_its_whole_span(waveform):
    pressure = waveform("t,p\n1,0\n1.2,4\n1.8,0\n", periodic=True)
    assert [pressure(1.1 + 0.8 * k) for k in (-1, 0, 1, 500)] == pytest.approx([2] * 4)


def test_a_sawtooth_has_one_value_at_every_whole_period(waveform):
    pressure = waveform("t,p\n0,0\n0.1,1\n", period=0.1)
    assert [pressure(k / 10) for k in range(3000)] == pytest.approx([0] * 3000, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "overrides", "needed"),
    [
        ("t,p\n0,1\n1.9,1\n", [], 2),
        ("t,p\n0.6,1\n2,1\n", [], 0.5),
        ("t,p\n0.5,1\n2,1\n", ["time.start=equilibrium"], 0),
    ],
)
def test_a_time_outside_the_table_is_refused_before_the_run(waveform, text, overrides, needed):
    with pytest.raises(InputError, match=f"pressure.csf: the run needs t = {needed} s.*periodic"):
        waveform(text, *overrides)


def test_a_restart_needs_only_the_rest_of_a_table(waveform):
    assert waveform("t,p\n1,3\n2,5\n", after_time=1.0)(1.5) == 4


def test_a_table_of_a_coefficient_keeps_to_its_range(base, refusal):
    message = refusal(base, ["networks.csf.conductivity={table: [[0, 1], [2, -1]]}"])
    assert message == "networks.csf.conductivity: must be positive, got -1"


@pytest.mark.parametrize(
    ("content", "column", "time_column"),
    [
        ("sample,time,p\n1,0,7\n2,5,8\n", "p", None),
        ("Sample,Timestamp,p\n1,0,7\n2,5,8\n", None, None),
        ("No.,Duration [s],p\n1,0,7\n2,5,8\n", "p", None),
        ("TimeStep,Time,p\n1,0,7\n2,5,8\n", "p", None),
        ("p,Time [s]\n7,0\n8,5\n", None, None),
        ("p;t\n7;0\n8;5\n", "p", None),
        (",t,p\n0,0,7\n1,5,8\n", None, None),
        ("date,elapsed time,p\n2024-01-02 10:00,0,7\n2024-01-02 10:05,5,8\n", "p", None),
        ("Dauer,T,p\n0,20,7\n5,21,8\n", "p", None),
        ("day,clock,p\n1,0,7\n2,5,8\n", "p", "Clock"),
        ("7 0\n8 5\n", None, 2),
    ],
)
def test_time_is_found_by_its_heading_or_named(read, content, column, time_column):
    assert read(content, column, time_column) == ([0, 5], [7, 8])


@pytest.mark.parametrize("row", ["{},{},x", "{};{};1", '"{}","{}",""', "  {}   {} 3", "{}\t{}\t"])
def test_a_long_table_is_read_as_a_short_one_is(read, row):
    times, values = np.arange(1500) / 8, np.random.default_rng(0).normal(size=1500)
    lines = [row.format(*pair) for pair in zip(times, values, strict=True)]
    lines = [line.replace(".", ",") if ";" in row else line for line in lines]
    for odd in [], ["# paused"]:
        text = "\n".join(lines[:1200] + odd + lines[1200:])
        assert read(text, 2) == (times.tolist(), values.tolist())


@pytest.mark.parametrize("fault", ["1200,nan", ",1", "5,1", "1200,1,5", '1200,"1,5"'])
def test_a_fault_far_down_a_table_is_refused_with_its_line(read, fault):
    lines = ["t,p", *(f"{t},0.5" for t in range(1500))]
    lines[1201] = fault
    with pytest.raises(ValueError, match="line 1202"):
        read("\n".join(lines))


BEAT = "time,p\n250,10\n500,0\n750,-10\n1000,0\n"


@pytest.mark.parametrize("period", [1000, "1 s"])
def test_a_period_joins_the_last_row_to_the_next_first(waveform, caplog, period):
    pressure = waveform(BEAT, time_unit="ms", period=period)
    assert [pressure(t) for t in (0, 0.125, 1.125, 2.25, 99.75)] == pytest.approx(
        [0, 5, 5, 10, -10]
    )
    assert not caplog.text


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"period": 700}, "shorter than the table"),
        ({"period": 0}, "must be positive"),
        ({"period": "1 m"}, "wrong dimension"),
        ({"period": 1000, "periodic": False}, "periodic: false"),
    ],
)
def test_a_period_that_cannot_hold_is_refused(waveform, keys, cause):
    with pytest.raises(InputError, match=f"csf.period: .*{cause}"):
        waveform(BEAT, **keys)


@pytest.mark.parametrize(
    "wave",
    [np.sin, np.cos, lambda phase: np.maximum(-np.cos(phase), 0)],
    ids=["sine", "cosine", "pulse"],
)
@pytest.mark.parametrize("count", [20, 400])
def test_a_span_that_is_not_the_period_is_refused(waveform, wave, count):
    def table(times):
        return "\n".join(f"{t},{wave(2 * np.pi * t)}" for t in times)

    times = np.arange(count + 1) / count
    assert waveform(table(times), periodic=True)(3.25) == pytest.approx(wave(np.pi / 2), abs=1e-9)
    for open_ended in times[1:], times[:-1], times[1:] - 0.5 / count:
        with pytest.raises(InputError, match="csf.period: needed.*Give 1 if"):
            waveform(table(open_ended), periodic=True)


def test_a_repeated_time_is_a_jump(waveform):
    pressure = waveform("t,p\n0,0\n1,2\n1,10\n2,10\n")
    assert [pressure(t) for t in (0.5, 0.999, 1.001)] == pytest.approx([1, 1.998, 10])


MMHG = 13595.1 * 9.80665e-3


@pytest.mark.parametrize(
    ("top", "keys"),
    [
        ("time [min],ICP [mmHg]", {}),
        ("Time (minutes),ICP (mean) (mm Hg)", {}),
        ("time_min,ICP_mmHg", {}),
        ("TIME_MIN,ICP_MMHG", {"unit": "mmHg", "time_unit": "minute"}),
        ("t / min,p in mmHg", {}),
        ("Minutes,mmHg", {}),
        ("TimeMin,ICPmmHg", {}),
        ("t_min,ICP_mmHg", {"column": "ICP", "time_column": "t"}),
        ("time,ICP\nmin,mmHg", {}),
        ("time,ICP\n[min],[mmHg]", {"column": "ICP"}),
        ("Bed 4,left\ntime,ICP\nmin,mmHg\n,Avg", {}),
        ("# time,ICP\n# min,mmHg", {}),
        ("time (m),ICP (raw)", {"unit": "mmHg", "time_unit": "min"}),
        ("time,level [mm]", {"unit": "mmHg", "time_unit": "min"}),
        ("t,p(t)", {"unit": "mmHg", "time_unit": "min"}),
    ],
)
@pytest.mark.parametrize("separator", [",", "   "])
def test_a_unit_in_a_heading_is_applied(waveform, top, keys, separator):
    pressure = waveform(f"{top}\n0,0\n1,6\n".replace(",", separator), **keys)
    assert pressure(30.0) == pytest.approx(3 * MMHG)


@pytest.mark.parametrize("heading", ["Q_mL_min", "flow_ml_per_min", "Q_in [mL/min]", "Q mL/min"])
def test_a_compound_unit_is_found_in_a_heading(tmp_path, heading):
    (tmp_path / "q.csv").write_text(f"t,{heading}\n0,6\n")
    table, unit = read_time_table({"table": "q.csv"}, tmp_path, FLOW, measured=True)
    assert table.rows[:, 1] * unit.factor == pytest.approx([1e-7], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("top", "keys", "cause"),
    [
        ("t,p [kPa]", {"unit": "Pa"}, "unit: 'Pa' contradicts the heading 'p [kPa]'"),
        ("t_min,p", {"time_unit": "s"}, "time_unit: 's' contradicts"),
        ("t,p [kPa]\ns,bar", {}, "contradicts"),
        ("t,Q [mL/min]", {"unit": "Pa"}, "wrong dimension"),
        ("t,level [m]", {"unit": "mmHg"}, "contradicts"),
        ("t,drawdown_m", {}, "unit: needed"),
        ("t,p [counts/bit]", {}, "unit: needed"),
        ("date,p", {}, "time_unit: needed"),
        ("# Unit: cmH2O\nt,p", {}, "unit: needed"),
        ("t,P_MPA", {}, "ambiguous"),
    ],
)
def test_a_heading_that_contradicts_its_key_or_is_unclear_is_refused(waveform, top, keys, cause):
    with pytest.raises(InputError) as raised:
        waveform(f"{top}\n0,0\n9,6\n", **keys)
    assert cause in str(raised.value)


def test_a_case_says_what_it_made_of_a_file(base, tmp_path):
    (tmp_path / "p.csv").write_text("time,p_kPa\n9:00,1\n9:01,\n9:02,\n9:03,2\n")
    base["networks"]["csf"]["initial"] = {"table": "p.csv"}
    (remark,) = load_case(base, folder=tmp_path).remarks()
    assert (
        "heading says kPa" in remark and "is empty: 2" in remark and "'9:03' is t = 180 s" in remark
    )


def test_a_resolved_case_states_how_its_table_was_read(base, tmp_path):
    (tmp_path / "p.csv").write_text("time (h);p [kPa]\n7;1.000\n8;4.600\n")
    keys = {"table": "p.csv", "decimal": ",", "time_origin": "420 min"}
    base["networks"]["csf"]["initial"] = keys
    case = load_case(base, folder=tmp_path)
    assert case.networks["csf"].initial(None, 1.0) == pytest.approx(1001e3)
    written = case.to_dict()["networks"]["csf"]["initial"]
    assert (written["unit"], written["time_unit"]) == ("kPa", "h")
    assert load_case(case.to_dict()) == case


@pytest.mark.parametrize(
    ("first", "second", "keys"),
    [
        ("2024-02-29 23:50", "2024-03-01 00:20", {}),
        ("2023-12-31T23:59:00.5Z", "2024-01-01T00:29:00.5Z", {}),
        ("2024-03-31T01:45+01:00", "2024-03-31T03:15+02:00", {}),
        ("29.02.2024 23:50:00", "01.03.2024 00:20:00", {}),
        ("29/02/24 23:50", "1/3/24 0:20", {}),
        ("2/29/2024 11:50 PM", "3/1/2024 12:20 AM", {}),
        ("01/02/2024 10:00", "01/02/2024 10:30", {}),
        ("29-Feb-2024 23:50", "01-Mar-2024 00:20", {}),
        ("2024/02/29;23:50", "2024/03/01;00:20", {}),
        ("23:50:00", "00:20:00", {}),
        ("47:50:00", "48:20:00", {}),
        ("10:00.0", "40:00.0", {}),
        ("01/02/2024 23:50", "02/02/2024 00:20", {"time_format": "%d/%m/%Y %H:%M"}),
        ("202402292350", "202403010020", {"time_format": "%Y%m%d%H%M"}),
        ("10:00", "40:00", {"time_format": "%M:%S"}),
    ],
)
@pytest.mark.parametrize("separator", [";", ",", " "])
def test_dates_and_clock_times_count_from_the_first_row(read, first, second, keys, separator):
    header = "Date;Time;p" if ";" in first else "Timestamp;p"
    text = f"{header}\n{first};7\n{second};8.5\n".replace(";", separator)
    assert read(text, **keys) == ([0, 1800], [7, 8.5])


@pytest.mark.parametrize("origin", ["2024-02-13 09:30", "13/02/2024 9:30", "09:30"])
@pytest.mark.parametrize("pattern", [None, "%d/%m/%Y %H:%M"])
def test_time_origin_says_which_moment_is_zero(read, origin, pattern):
    text = "when,p\n13/02/2024 09:00,1\n14/02/2024 09:30,2\n"
    assert read(text, time_origin=origin, time_format=pattern)[0] == [-1800, 86400]


def test_a_first_row_with_no_value_is_still_the_origin(read):
    assert read("time,p\n23:59,\n00:01,1\n00:02,2\n") == ([120, 180], [1, 2])


def test_a_heading_tells_minutes_and_seconds_from_hours_and_minutes(read):
    assert read("time [mm:ss],p\n0:30,1\n125:00,2\n")[0] == [0, 7470]
