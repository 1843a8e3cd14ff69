"""Logs as people save them are read alike, or get a message."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fixloop import FixloopError, InputError
from fixloop.identify.fit import fit
from fixloop.identify.log import Hints, first_step, read_log

MS = np.arange(0, 600, 10)
SPEED = np.round(1200 * -np.expm1(-np.maximum(MS - 100, 0) / 50), 2)


def rows(line, header="", times=MS):
    return header + "".join(line(t, y) + "\n" for t, y in zip(times, SPEED, strict=True))


def plain(t, y):
    return f"{t},{y}"


def read(folder, text, encoding="utf-8", **hints):
    (folder / "log é.csv").write_bytes(text.encode(encoding))
    return read_log(folder / "log é.csv", Hints(**hints))


def stamp(t):
    return (datetime(2024, 3, 1, 9, 59, 59, 800_000) + timedelta(milliseconds=int(t))).isoformat()


LOGS = {
    "commas": rows(plain, "time_ms,speed\n"),
    "tabs, CRLF": rows(lambda t, y: f"{t}\t{y}\r", "Time [ms]\tSpeed\r\n"),
    "semicolons": rows(lambda t, y: f"{t / 1e3};{y};".replace(".", ","), "Zeit (s);Drehzahl;\n"),
    "quoted": rows(lambda t, y: f'{t},"{y:,.2f}"', '"millis","speed"\n'),
    "spaces, no header": rows(lambda t, y: f"  {t / 1e3:8.3f}  {y:10.3e}"),
    "titles": rows(plain, "Run 7, bench 2\nRate,100\n\n# note\ntime,speed\nms,rpm\n"),
    "Unix seconds": rows(lambda t, y: f"{1.7e9 + t / 1e3:.3f},{y}"),
    "Unix ms": rows(plain, "timestamp,speed\n", MS + 1_700_000_000_000),
    "dates": rows(lambda t, y: f"{stamp(t)},{y}"),
    "times of day": rows(lambda t, y: f"{stamp(t)[12:] if t < 200 else stamp(t)[11:]};{y}"),
    "index, notes": rows(lambda t, y: f"{t // 10},{y},ok,{t}", ",speed,state,t_ms\n"),
    "newest first": "t_ms,speed\n" + "".join(reversed(rows(plain).splitlines(keepends=True))),
}


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_every_layout_gives_the_same_samples(tmp_path, name, encoding):
    log = read(tmp_path, LOGS[name], encoding)
    assert log.time == pytest.approx(MS / 1e3, abs=1e-6) and log.input is None
    assert log.measured == pytest.approx(SPEED, rel=1e-3)


def test_gaps_are_left_out_and_counted(tmp_path):
    lines = LOGS["commas"].splitlines()
    lines[1], lines[20], lines[30], lines[40] = "0,#VALUE!", "190,", "290,NaN", "buffer overrun"
    log = read(tmp_path, "\n".join(lines))
    assert len(log.time) == len(MS) - 4 and log.notes[-1].startswith("3 lines")


def test_an_input_is_told_from_the_measurement(tmp_path):
    log = read(tmp_path, rows(lambda t, y: f"{t / 1e3},{y},{12 * (t >= 80)}"))
    step = first_step(log, None, None)
    assert (step.at, step.size) == (0.08, 12) and log.measured == pytest.approx(SPEED)


@pytest.mark.parametrize(
    ("text", "message", "hints"),
    [
        (rows(plain), "could be s, ms or µs", {"time_unit": "ms"}),
        (rows(lambda t, y: f"{t};{y:,.0f}", "ms;rpm\n"), "may group thousands", {"decimal": "."}),
        (
            rows(lambda t, y: f"{t},{y},{y / 7 + t}", "ms,speed,heat\n"),
            "could be speed or heat",
            {"measured": "Speed", "input": "none"},
        ),
        (rows(lambda t, y: f"{t},{y}".replace(".", ","), "time_ms,rpm\n"), "are decimal", None),
        (rows(plain, "ms,rpm\n", MS % 400), "line 42: the time jumps back", None),
        ("time,speed\n0,1\n", "no 10 rows", None),
    ],
    ids=range(6),
)
def test_what_is_ambiguous_is_asked(tmp_path, text, message, hints):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
    if hints:
        assert read(tmp_path, text, **hints).measured == pytest.approx(SPEED, abs=0.5)


CELLS = st.text('0123456789.,;-e:" \t\nT', max_size=8) | st.sampled_from(["1e308", "nan", "0"])


@settings(max_examples=150)
@given(
    st.sampled_from(list(LOGS)), st.lists(st.tuples(st.floats(0, 1), st.integers(0, 400), CELLS))
)
def test_a_mangled_log_gives_a_fit_or_a_message(tmp_path_factory, name, edits):
    text = LOGS[name]
    for share, length, insert in edits:
        at = int(share * len(text))
        text = text[:at] + insert + text[at + length :]
    try:
        model = fit(first_step(read(tmp_path_factory.getbasetemp(), text), None, None), 1)
        assert np.isfinite(model.response(MS / 1e3)).all()
    except FixloopError as error:
        assert str(error).endswith(".")
