"""Tables as loggers, spreadsheets and instruments write them, read as a motion or as a simulation's signals."""

import logging
import random

import numpy as np
import openpyxl
import pytest

import robustctl
from robustctl import InputError
from robustctl.files.tables import read_table
from tests.support import AXIS, cli, example, resolved

MOVE = [[0.0, 0.0], [0.02, 0.0254], [0.04, 0.0508]]  # seconds and metres


def motion(tmp_path, text, name="a.csv", **choices):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    source = {"file": str(tmp_path / name), **choices} if choices else str(tmp_path / name)
    return resolved(example("drc-ed"), motion={"csv": source})["motion"]["csv"]["rows"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "t,µm\n0,1.5\n0.5,-2\n",
        "t;µm\r\n0;1,5\r\n0,5;-2\r\n",
        'Run 7, exported\n\nt,µm\ns,µm\n"0","1.5"\n\n,\n0.5, -2,\n',
        "sep=;\n;t;µm\n;0;1.5\n;5e-1;-2\n",
        "# log\nt\tµm\n0\t1,5\n0,5\t-2",
        "rate,1000\nt,µm,remark\n0,1.5,start\n0.5,-2\n",
        "  0   1.5\n  0.5  -2\n",
    ],
)
def test_delimiters_and_encodings(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_table(tmp_path / "a.csv").rows == [[0, 1.5], [0.5, -2]]


@pytest.mark.parametrize(
    "text",
    [
        "# time_ms,x\n0,0\n20,0.0254\n40,0.0508",
        "Time (msec),x\n0,0\n20,0.0254\n40,0.0508",
        "Time [s],Travel (in)\n0,0\n0.02,1\n0.04,2",
        "t/us;pos_mm\n0;0\n20000;25,4\n40000;50,8",
        "time\tposition\nms\tµm\n0\t0\n20\t25400\n40\t50800",
        "x,Elapsed Time\n0,0\n0.0254,0.02\n0.0508,0.04",
        "Seconds,T_goal\n0,0\n0.02,0.0254\n0.04,0.0508",
        ",time,x\n0,0,0\n1,0.02,0.0254\n2,0.04,0.0508",
        "Sample,Zeit [ms],Weg [cm]\n1,0,0\n2,20,2.54\n3,40,5.08",
        ",stamp,x\n0,2025-01-31 23:59:59.98,0\n1,2025-02-01 00:00:00.00,0.0254\n2,2025-02-01 00:00:00.02,0.0508",
        "when,x\n2025-06-01T08:00:00Z,0\n2025-06-01T08:00:00.02Z,0.0254\n2025-06-01T08:00:00.04Z,0.0508",
        "Date;Time;x\n01.06.2025;08:00:00,00;0\n01.06.2025;08:00:00,02;0,0254\n01.06.2025;08:00:00,04;0,0508",
        "timestamp,x\n1750000000.00,0\n1750000000.02,0.0254\n1750000000.04,0.0508",
        "X,CH2,Start,Increment,\nSequence,Volt,-1e-1,2e-2,\n0,0,\n1,0.0254,\n2,0.0508,",
        "Record Length,3,,0,0,\nSample Interval,0.02,,0.02,0.0254,\nSource,CH1,,0.04,0.0508,",
        "LabVIEW Measurement\t\nTime\t09:00:01.5\nDelta_X\t1\n***End_of_Header***\t\t\nX_Value\tUntitled\tComment\n"
        "0\t0\n0.02\t0.0254\n0.04\t0.0508",
    ],
    ids=lambda text: text[:22],
)
def test_each_file_says_the_same_move(tmp_path, text):
    assert np.allclose(motion(tmp_path, text), MOVE, rtol=1e-12, atol=0)


def test_random_layouts_say_the_same_move(tmp_path):
    rng = random.Random(0)
    for _ in range(300):
        (time_unit, per_second), (unit, per_metre) = (
            rng.choice([("s", 1), ("ms", 1e3), ("µs", 1e6), ("msec", 1e3)]),
            rng.choice([("m", 1), ("mm", 1e3), ("um", 1e6), ("inch", 1 / 0.0254)]),
        )
        form, mark = rng.choice(["{} ({})", "{} [{}]", "{}_{}", "{} / {}"]), rng.choice(",;\t")
        columns = [
            [form.format(rng.choice(["Time", "t"]), time_unit), *(f"{t * per_second:.9g}" for t, _ in MOVE)],
            [form.format(rng.choice(["x", "Position"]), unit), *(f"{x * per_metre:.9g}" for _, x in MOVE)],
        ]
        rng.shuffle(columns)
        columns[:0] = rng.choice([[], [["", "0", "1", "2"]], [["Index", "1", "2", "3"]]])
        columns += rng.choice([[], [["Remark", "start", "", "end"]]])
        text = rng.choice(["", "Bench 4\n\n", "# saved today\n"]) + "\n".join(map(mark.join, zip(*columns)))
        assert np.allclose(motion(tmp_path, text), MOVE, rtol=1e-8, atol=0), text


@pytest.mark.parametrize(
    ("text", "words", "advice"),
    [
        ("t,x (furlong)\n0,0\n0.02,1\n0.04,2", "not a known unit of length", {"units": "0.0254 m"}),
        ("t,x (counts)\n0,0\n0.02,100\n0.04,200", "not a known unit of length", {"units": "254 um"}),
        ("t (ticks),x\n0,0\n80,0.0254\n160,0.0508", "not a known unit of time", {"time_unit": "0.25 ms"}),
        ("t,pos_in\n0,0\n0.02,1\n0.04,2", "could be in inches", {"units": "in"}),
        ("All values in mm\nt,x\n0,0\n0.02,25.4\n0.04,50.8", "speaks of mm", {"units": "mm"}),
        ("step,x\n0,0\n1,0.0254\n2,0.0508", "could only number the rows", {"interval": 0.02, "columns": "x"}),
        ("x\n0\n0.0254\n0.0508", "has no time column", {"interval": 0.02}),
        ("t,x,v\n0,0,1\n0.02,0.0254,1\n0.04,0.0508,1", "one column of positions", {"columns": ["x"]}),
        ("time,x,dwell time\n0,0,1\n0.02,0.0254,2\n0.04,0.0508,9", "could both be", {"time": 1, "columns": 2}),
    ],
)
def test_what_is_ambiguous_is_refused_and_the_advice_works(tmp_path, text, words, advice):
    with pytest.raises(InputError, match=words) as refusal:
        motion(tmp_path, text)
    assert f"{next(iter(advice))} = " in str(refusal.value)
    assert np.allclose(motion(tmp_path, text, **advice), MOVE, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1\n1,2\n2\n", "line 3 has 1 values"),
        ("0,1\n1,#N/A\n", "line 2: '#N/A'"),
        ("t,x\nn/a,1\n1,2\n", "line 2: 'n/a'"),
        ("0,oops\n1,2\n", "line 1: 'oops'"),
        ('0,"1,234"\n1,"2,345"\n', "thousands separator"),
        ("0;1.234,5\n", "one decimal mark"),
        ("time,x\n", "no rows of numbers"),
        ("t,x\n0,0\n2,1\n1,2", "line 4: .* must increase"),
        ("t,x\n01/02/2025 23:59:59,0\n02/02/2025 00:00:01,1", "which part is the day"),
    ],
)
def test_damaged_tables(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        motion(tmp_path, text)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet("Path")
    for row in [["t (ms)", "x (mm)"], [0, 0], [20, 25.4], [40, 50.8]]:
        sheet.append(row)
    book.save(tmp_path / "saved.xlsx")
    data = (tmp_path / "saved.xlsx").read_bytes()
    assert np.allclose(motion(tmp_path, data, "a.xlsx", sheet="Path"), MOVE)
    with pytest.raises(InputError, match="several sheets"):
        motion(tmp_path, data, "a.xlsx")
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        motion(tmp_path, data[:500], "a.xlsx")


@pytest.mark.parametrize(
    ("encoding", "heading"), [("shift_jis", "位置の指令"), ("gbk", "位置指令"), ("cp949", "위치 명령")]
)
def test_a_local_code_page_is_named(tmp_path, encoding, heading):
    (tmp_path / "a.csv").write_bytes(f"t,{heading}\n0,0\n1,1\n".encode(encoding))
    file = robustctl.analyze(AXIS, overrides={"simulation": {"csv": str(tmp_path / "a.csv")}})
    assert "Shift-JIS, GBK, cp949" in file.warnings[0]


def test_one_line_says_what_was_taken_as_what(tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        motion(tmp_path, ",t (ms),x (mm)\n0,0,0\n1,20,1")
    assert caplog.messages == [
        "a.csv: took 't (ms)' as the time, converted from ms to s; 'x (mm)', converted from mm to m, as the "
        "position; left out column 1."
    ]
    shown = cli("analyze", AXIS, "--set", f"simulation={{csv='{tmp_path / 'a.csv'}'}}").stderr
    assert "note: a.csv: took 't (ms)' as the time" in shown
