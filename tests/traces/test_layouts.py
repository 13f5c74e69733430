"""Traces whose columns, units or dates must be named, and those that could be misread."""

import datetime
import random
import re
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.base.errors import PackmuleError
from agent.simulation.study import StudyRequest, describe, prepare
from agent.traces.layout import ColumnOptions, parse_columns
from agent.traces.times import parse_date_order, parse_unit
from agent.traces.trace import TraceContact, repaired
from tests.traces.test_readers import read, saved

MARCH_2 = datetime.datetime(2026, 3, 2, 8, tzinfo=datetime.UTC).timestamp()
SERIAL = "a,b,start,end\nx,y,46083.333333333,46083.334027778\n"
SLASHED = "a,b,start,end\nx,y,02/03/2026 08:00:00,02/03/2026 08:01:00\n"
MALAWI = ",contact_time,day,id1,id2\n0,1772438420,1,x,y\n1,1772438440,1,x,y\n2,1772438460,1,y,x\n"
DAYS = "a,b,start,duration\nx,y,2026-03-02 08:00,0.000694444444\n"
MILLISECONDS = "x,y,1772438400000,1772438460000\n"


def layout(columns=None, **others):
    return ColumnOptions(parse_columns(columns) if columns else {}, **others)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (SERIAL, {"time_unit": "serial"}),
        (SERIAL.replace(",", ";").replace(".", ","), {"time_unit": "serial"}),
        (SLASHED, {"date_order": "dmy"}),
        ("x,y,3/2/26 8:00 AM,3/2/26 8:01 am\n", {"date_order": "mdy"}),
        ("x;y;02.03.2026 09:00+01:00;02.03.2026 08:01 UTC\n", {"date_order": "dmy"}),
        ("x,y,2026/03/02 08:00,2-Mar-2026 08:01:00.000\n", {}),
        ('x,y,"March 2, 2026 8:00 AM",2026-03-02 8:01\n', {}),
        ("x,y,2026-03-02T08:00,2026-03-02T08:01\n", {}),
        (MILLISECONDS, {"time_unit": "ms"}),
        ("a,b,start_ms,End [ms]\n" + MILLISECONDS, {}),
        ("x,y,1772438400000000000,1772438460000000000\n", {"time_unit": "ns"}),
        ("a,b,start,duration\nx,y,1772438400,60\n", {}),
        (DAYS, {"duration_unit": "d"}),
        ("a,b,start_ms,duration\nx,y,1772438400000,1m\n", {}),
        ("a,b,start_ms,duration\nx,y,1772438400000,60\n", {"duration_unit": "s"}),
        ("a,b,end,duration (min)\nx,y,1772438460,1\n", {}),
        ("a,b,start,duration\nx,y,2026-03-02 08:00,0:00:30\nx,y,2026-03-02 08:00:30,30s\n", {}),
        ("a,b,start,duration\nx,y,1772438400000,60000\n", {"time_unit": "ms"}),
        ("a,b,start,duration\nx,y,1772438400000,60\n", {"time_unit": "ms", "duration_unit": "s"}),
        ("a,b,start,end,duration,start_ms\nx,y,1772438400,1772438460,7,7\n", {}),
        (MALAWI, {"columns": "time=contact_time,a=id1,b=id2"}),
        ("a,b,start,end,\nx,y,1772438400,1772438460,0\n", {}),
        (MALAWI, {"columns": "time=2, a=4, b=5"}),
        ("Log\nFrom,To,start,end\nx,y,1772438400,1772438460\n", {"columns": "a=from,b=TO"}),
        ("p,q,start,end\nx,y,1772438400,1772438460\n", {"columns": "a=1,b=2"}),
        ("% sym\n% 1 2 2\nx y 1 1772438460\n", {"columns": "a=1,b=2,time=4", "window_s": 60}),
        ("@1772438400.00 x <-> y up\n@1772438460.00 y <-> x down\n", {}),
        ("1772438400 x <-> y up\n1772438460 x <-> y down\n", {}),
        ("1772438400000 CONN x y up\n1772438460000 CONN x y down\n", {"time_unit": "ms"}),
        ("x y UP 1772438400\nx y down 1772438460\n", {"columns": "a=1,b=2,state=3,time=4"}),
    ],
)
def test_each_is_the_same_minute_of_contact(tmp_path, text, named):
    trace = read(tmp_path, text, layout=layout(**named))
    assert trace.contacts == [TraceContact(MARCH_2, MARCH_2 + 60, "x", "y")]
    assert (trace.repairs, trace.warnings) == ({}, ())


@pytest.mark.parametrize(
    ("text", "named", "message"),
    [
        (SERIAL, {}, "give --time-unit serial, or --time-unit s"),
        ("a,b,start,duration\nx,y,46083.333333,60\nx,y,46084.75,9000\n", {}, "--time-unit serial"),
        ("46083.333333 x y\n46083.333565 x y\n", {}, "--time-unit serial"),
        (SLASHED, {}, "line 2: start '02/03/2026 08:00:00' may have its day or its month first"),
        (SLASHED.replace("02/", "13/"), {}, "give --date-order dmy"),
        (SLASHED.replace("02/", "13/"), {"date_order": "mdy"}, "not a date in the order mdy"),
        ("a,b,start,end\nx,y,2026-02-30 08:00,9\n", {}, "'2026-02-30 08:00' is not a date"),
        ("a,b,start,end\nx,y,2026/02/03 13:00 PM,9\n", {}, "is not a date"),
        ("a,b,start,end\nx,y,08:00:00,08:01:00\n", {}, "'08:00:00' has no date"),
        (MILLISECONDS, {}, "give --time-unit ms"),
        ("x,y,20260302080000,20260302081000\n", {}, "write them like 2026-03-02 08:00:00"),
        ("x,y,202603020800,202603020910\n", {}, "may be dates with no separators"),
        ("a,b,start (min),end\nx,y,1,70\n", {}, "end has no unit: give --time-unit min, or s"),
        ("a,b,start_ms,duration\nx,y,5000,60\n", {}, "give --duration-unit ms, or s"),
        (DAYS, {}, "give --duration-unit d, or --duration-unit s"),
        ("1,2,5\n1,3,2\n2,3,7\n", {}, "--columns time=1,a=2,b=3"),
        ("# ID,ID,weight\n100,200,1\n200,300,4\n300,100,2\n", {}, "may be `ID ID weight`"),
        ("1,7,0.5\n2,8,0.25\n", {}, "may be `ID ID weight`"),
        ("ID,ID,weight\n1,2,5\n", {}, "--columns"),
        (MALAWI, {}, "--columns"),
        ("20 1 2\n#DIV/0! 1 2\n", {}, "line 2: time '#DIV/0!' is not a number"),
        ("a,b,start,end,\nx,y,0,40,5,\n", {}, "5 cells under 4 headings"),
        ("x,y,500,60\n", {}, "--columns"),
        (MALAWI, {"columns": "time=contact_tim,a=id1,b=id2"}, "did you mean 'contact_time'?"),
        (MALAWI, {"columns": "a=id1,b=id2"}, "line 1: there is no column 'start'"),
        (MALAWI, {"columns": "time=2,a=id1,b=4"}, "a and b are the same column"),
        (MALAWI, {"columns": "time=9,a=4,b=5"}, "no times in column 9"),
        ("1,2,3,4\n", {"columns": "a=1,b=2"}, "there is no column 'start'"),
        ("ID,ID,t\n1,2,20\n", {"columns": "a=ID,b=2,time=t"}, "two columns are named 'ID'"),
        ("a,b,start,duration\nx,y,5,-1\n", {}, "line 2: duration is negative"),
        ("a,b,start,duration\nx,y,5,1:30\n", {}, "'1:30' may be hours or minutes"),
        ("a,b,start,duration\nx,y,46083,1\n", {"time_unit": "serial"}, "give --duration-unit"),
        ("a,b,start,end\nx,y,1,2\n", {"window_s": 5}, "--window is for"),
        ("a,b,start,end\nx,y,1,2\n", {"duration_unit": "s"}, "--duration-unit is for"),
        ("@1 x <-> y up\n@2 x <-> y over\n", {}, "line 2: expected `@TIME A <-> B up`"),
        ("x y on 1\n", {"columns": "a=1,b=2,state=3,time=4"}, "state 'on' is neither up nor"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, text, named, message):
    with pytest.raises(PackmuleError, match=re.escape(message)):
        read(tmp_path, text, layout=layout(**named))


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (parse_columns, "a,b", "ROLE=COLUMN"),
        (parse_columns, "length=1", "there is no role 'length'"),
        (parse_columns, "a=1,a=2", "a is given twice"),
        (parse_columns, "a=0", "count from 1"),
        (parse_columns, "time=1,duration=2", "time and duration do not go together"),
        (parse_unit, "M", "choose from"),
        (parse_date_order, "dym", "dmy"),
    ],
)
def test_a_bad_option_is_named(parse, text, message):
    with pytest.raises(PackmuleError, match=re.escape(message)):
        parse(text)


@pytest.mark.parametrize(
    ("text", "named", "first", "option"),
    [
        ("x,y,46083,46085\n", {"time_unit": "s"}, (46083, 46085), "--time-unit serial"),
        ("1007 1 2\n1033 1 2\n1061 2 3\n", {"columns": "time=1,a=2,b=3"}, (987, 1007), "--columns"),
    ],
)
def test_a_slight_doubt_is_a_warning_until_it_is_settled(tmp_path, text, named, first, option):
    guessed, told = read(tmp_path, text), read(tmp_path, text, layout=layout(**named))
    assert guessed.contacts == told.contacts and told.contacts[0][:2] == first
    assert option in describe(guessed)[1]
    assert told.warnings == ()


def test_a_workload_takes_the_date_order(tmp_path):
    items = saved(tmp_path, "source,time,size,deadline\nx,02/03/2026 08:00,1,1h\n", "items")
    request = StudyRequest(
        [saved(tmp_path, SLASHED)], items, ["y"], layout=layout(date_order="dmy")
    )
    assert prepare(request).demands == [("x", MARCH_2, 1, 3600)]


def dated(pattern):
    return lambda at_s: datetime.datetime.fromtimestamp(at_s, datetime.UTC).strftime(pattern)


CLOCKS = [
    (str, {}),
    (lambda at_s: str(at_s * 1000), {"time_unit": "ms"}),
    (lambda at_s: f"{at_s / 86400 + 25569:.10f}", {"time_unit": "serial"}),
    (dated("%d/%m/%Y %H:%M:%S"), {"date_order": "dmy"}),
    (dated("%m/%d/%y %I:%M:%S %p"), {"date_order": "mdy"}),
    (dated("%y.%m.%d %H:%M:%S"), {"date_order": "ymd"}),
    (dated("%d %b %Y %H:%M:%S"), {}),
]
meetings = st.lists(
    st.tuples(st.integers(10**9, 2 * 10**9), st.integers(1, 4000), st.sampled_from("xyz")),
    min_size=1,
)


@given(
    meetings,
    st.sampled_from(CLOCKS),
    st.sampled_from(["end", "duration"]),
    st.permutations(range(5)),
    st.sampled_from(",;\t"),
    st.booleans(),
)
def test_any_table_reads_back_once_named(tmp_path, rows, clock, last, order, separator, by_heading):
    write, named = clock
    table = [["from", "to", "began", "until", "note"]] if by_heading else []
    for at_s, length_s, peer in rows:
        until = write(at_s + length_s) if last == "end" else f"{length_s}s"
        table.append(["g", peer, write(at_s), until, "n"])
    text = "\n".join(separator.join(row[n] for n in order) for row in table)
    places = table[0] if by_heading else [order.index(n) + 1 for n in range(4)]
    columns = ",".join(f"{role}={places[n]}" for n, role in enumerate(("a", "b", "start", last)))
    expected = repaired((TraceContact(at, at + n, "g", peer) for at, n, peer in rows), Counter())
    assert read(tmp_path, text, layout=layout(columns, **named)).contacts == expected.contacts


@given(meetings, st.sampled_from(CLOCKS[1:6]))
def test_times_that_need_an_option_are_never_read_in_silence(tmp_path, rows, clock):
    write, named = clock
    starts_s = ((1_700_000_000 + at_s % 10**8, n, peer) for at_s, n, peer in rows)
    text = "".join(f"g,{peer},{write(at_s)},{write(at_s + n)}\n" for at_s, n, peer in starts_s)
    with pytest.raises(PackmuleError, match="--" + next(iter(named)).replace("_", "-")):
        read(tmp_path, "a,b,start,end\n" + text)


@pytest.mark.parametrize("seed", range(20))
def test_weighted_pairs_are_told_from_sightings(tmp_path, seed):
    chance = random.Random(seed)
    nodes = chance.sample(range(1, chance.choice([40, 2000])), chance.randint(8, 30))
    pairs = [sorted(chance.sample(nodes, 2)) for _ in range(chance.randint(40, 300))]
    with pytest.raises(PackmuleError, match="ID ID weight"):
        read(tmp_path, "".join(f"{a},{b},{chance.randint(1, 50)}\n" for a, b in pairs))
    trace = read(tmp_path, "".join(f"{20 * chance.randrange(400)},{a},{b}\n" for a, b in pairs))
    assert trace.warnings == ()
    assert {frozenset(map(int, c[2:4])) for c in trace.contacts} == set(map(frozenset, pairs))
