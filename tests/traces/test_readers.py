import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.base.errors import PackmuleError
from agent.simulation.study import StudyRequest, prepare
from agent.traces.readers import read_trace
from agent.traces.trace import TraceContact, repaired, write_csv
from tests import reference

CSV = "a,b,start,end\n1,2,0,40\n3,2,1200.5,36000\n"
EXPECTED = [TraceContact(0, 40, "1", "2"), TraceContact(1200.5, 36000, "2", "3")]


def saved(tmp_path, data, name="trace"):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return tmp_path / name


def read(tmp_path, data, **options):
    return read_trace([saved(tmp_path, data)], **options)


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("__MACOSX/._trace.csv", b"\0")
        archive.writestr("trace.csv", data)
    return buffer.getvalue()


FORMS = {
    "plain": CSV,
    "no header": CSV.partition("\n")[2],
    "windows": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "german": "sep=;\nA;B;Start;End\n1;2;0;40\n3;2;1.200,5;36.000\n;;;\n",
    "thousands": 'a,b,start,end\n1,2,0,40\n3,2,"1,200.5","36,000"\n',
    "title and order": 'My fleet\n\nEnd (s),Start (s),note,a,b\n40,0,"x, y",1,2\n36000,1200.5,,3,2',
    "dates": "a,b,start,end\n1,2,1970-01-01T00:00:00Z,1970-01-01 00:00:40\n3,2,1200.5,36000\n",
    "one": "# x\n0 CONN 1 2 up\n40 CONN 2 1 down\n1200.5 CONN 3 2 UP wifi\n36000 CONN 3 2 down",
    **{
        pack.__module__: pack(CSV.encode()) for pack in (gzip.compress, bz2.compress, lzma.compress)
    },
    "zip": zipped(CSV),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(tmp_path, form):
    trace = read(tmp_path, FORMS[form])
    assert (trace.contacts, trace.repairs) == (EXPECTED, {})


def test_sociopatterns_windows_join_into_contacts(tmp_path):
    trace = read(tmp_path, "120\t1\t2\t3A\t3B\n140\t2\t1\t3B\t3A\n180\t1\t2\t3A\t3B\n")
    assert (trace.contacts, trace.repairs) == (
        [TraceContact(100, 140, "1", "2"), TraceContact(160, 180, "1", "2")],
        {},
    )


@pytest.mark.skipif(not reference.SHARED.exists(), reason=reference.ABSENT)
def test_the_published_sociopatterns_file_is_the_reference_csv():
    published = read_trace([reference.SHARED / "traces/workplace_InVS_tij.dat.zip"]).contacts
    shifted = [c._replace(start_s=c.start_s - 28_800, end_s=c.end_s - 28_800) for c in published]
    assert shifted == read_trace([reference.SHARED / "traces/workplace.csv"]).contacts


def test_repairs_are_made_and_counted(tmp_path):
    text = "a,b,start,end\nx,y,50,60\nx,y,0,10\ny,x,0,10\nx,x,1,2\nX,y,5,20\nx,z,70,70\n"
    trace = read(tmp_path, text)
    assert trace.contacts == [TraceContact(0, 20, "x", "y"), TraceContact(50, 60, "x", "y")]
    assert trace.repairs == {
        "rows out of order": 1,
        "repeated rows dropped": 1,
        "self-contacts dropped": 1,
        "overlapping contacts joined": 1,
        "zero-length contacts dropped": 1,
        "spellings of a name joined": 1,
    }
    assert read(tmp_path, text, min_duration_s=3).contacts[-1] == TraceContact(70, 73, "x", "z")


def test_unmatched_ups_and_downs(tmp_path):
    text = "5 CONN a b down\n20 CONN a b up\n10 CONN a b up\n30 C m1 a b 100\n40 CONN a c up\n"
    trace = read(tmp_path, text + "50 CONN a c down\n")
    assert trace.contacts == [TraceContact(10, 50, "a", "b"), TraceContact(40, 50, "a", "c")]
    assert trace.repairs == {
        "rows out of order": 1,
        "message events skipped": 1,
        "unmatched downs dropped": 1,
        "repeated ups ignored": 1,
        "unmatched ups closed at the end": 1,
    }


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CSV + "\n1,2,soon,9\n", "line 5: start 'soon' is not a number"),
        (CSV + "1,2,nan,9\n", "line 4: start 'nan' is not a number"),
        (CSV + "1,2,9\n", "line 4: end is missing"),
        (CSV + "1,2,9,3\n", "line 4: the contact ends before it starts"),
        (CSV + "1,2,1,200,1,300\n", "line 4: 6 cells under 4 headings"),
        ("a;b;start;end\n1;2;0;1.500\n", "line 2: end '1.500' may be a fraction or thousands"),
        ("a,b,start,stop\n1,2,3,4\n", "line 1: there is no column 'end'"),
        ("0 CONN 1 2 up\n5 CONN 1 2 sideways\n", "line 2: expected `TIME CONN A B up`"),
        ("20 1 2\n40 1\n", "line 2: a node is missing"),
        ("% sym unweighted\n1 2 1 1095000000\n", "line 2: cannot tell the format"),
        ("a,b,start,end\n*,b,0,1\n", "line 2: '*' cannot be a node's name"),
        ("Dear reader\n", "line 1: cannot tell the format"),
        ("a,b,start,end\n1,2,5,5\n", "give --min-duration"),
        ("a,b,start,end\né,2,0,5\n".encode("latin-1"), "line 2: not UTF-8"),
        (gzip.compress(CSV.encode() * 99)[:-30], "cannot read the trace"),
        (gzip.compress(b"x" * 10**7), "line 1: this is not a text table"),
        ("", "is empty"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(tmp_path, data, message):
    with pytest.raises(PackmuleError, match=re.escape(message)):
        read(tmp_path, data)


names = st.sampled_from(["a", "b", "c, d", "#1"])
rows = st.lists(st.tuples(st.integers(0, 40), st.integers(1, 9), names, names), min_size=1)


@given(rows)
def test_repair_keeps_every_second_of_contact_and_is_final(tmp_path, rows):
    contacts = [TraceContact(start, start + length, a, b) for start, length, a, b in rows]
    contacts.append(TraceContact(0, 1, "a", "b"))

    def seconds(contacts):
        return [
            (frozenset((c.a, c.b)), t)
            for c in contacts
            for t in range(c.start_s, c.end_s)
            if c.a != c.b
        ]

    trace = repaired(contacts, Counter())
    assert Counter(seconds(trace.contacts)) == Counter(set(seconds(contacts)))
    write_csv(trace.contacts, text := io.StringIO())
    again = read(tmp_path, text.getvalue())
    assert (again.contacts, again.repairs) == (trace.contacts, {})


@given(st.sampled_from(list(FORMS.values())), st.integers(0, 200), st.binary(max_size=3))
def test_a_damaged_file_reads_or_gets_a_clear_error(tmp_path, data, position, junk):
    data = data if isinstance(data, bytes) else data.encode()
    position %= len(data)
    contacts = []
    with contextlib.suppress(PackmuleError):
        contacts = read(tmp_path, data[:position] + junk + data[position + 1 :]).contacts
    assert all(c.start_s <= c.end_s and c.a < c.b for c in contacts)


def workload(tmp_path, text):
    return prepare(
        StudyRequest([saved(tmp_path, CSV)], saved(tmp_path, text, "items"), ["2"])
    ).demands


def test_a_workload_keeps_its_order_and_takes_units(tmp_path):
    text = "Deadline;Source;Size;Time\n6h;3;2 MB;50\n100;1.0;7;0,5\n"
    assert workload(tmp_path, text) == [("3", 50, 2_000_000, 21_600), ("1", 0.5, 7, 100)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("9,0,1,1", "line 2: the trace has no node '9'"),
        ("2,0,1,1", "line 2: the source 2 is the gateway"),
        ("1,0,0,1", "line 2: size must be"),
        ("1,0,1,-5", "line 2: deadline counts from time"),
        ("1,1.7e9,1,1", "falls within the trace"),
        ("1,-500,1,100", "falls within the trace"),
        ("", "has no items"),
    ],
)
def test_a_bad_workload_is_named(tmp_path, row, message):
    with pytest.raises(PackmuleError, match=message):
        workload(tmp_path, "source,time,size,deadline\n" + row)


def test_min_duration_lengthens_contacts_not_their_rows(tmp_path):
    trace = read(tmp_path, "20 1 2\n40 1 2\n60 1 2\n80 1 2\n500 1 2\n", min_duration_s=60)
    assert [contact[:2] for contact in trace.contacts] == [(0, 80), (480, 540)]


def test_a_volume_logged_at_both_ends_counts_once(tmp_path):
    rows = "x,y,100,160,5000\ny,x,100.2,160.1,5000\nx,y,160.1,170,5000\nx,y,130,130,7\n"
    trace = read(tmp_path, "a,b,start,end,bytes\n" + rows)
    assert [(c.start_s, c.volume_bytes) for c in trace.contacts] == [
        (100, 5000),
        (130, 7),
        (160.1, 5000),
    ]


def test_the_notes_tell_of_ignored_columns_a_wrong_clock_and_pooled_gateways(tmp_path):
    rows = [
        f"bus,{'east' if n % 2 else 'west'},{1.7e9 + 99 * n},{1.7e9 + 99 * n + 9},5"
        for n in range(9)
    ]
    text = "\n".join(["a,b,start,end,bytes sent", "bus,east,5,9,1", *rows])
    study = prepare(StudyRequest([saved(tmp_path, text)], gateways=["east", "WEST"]))
    for note in ("ignoring the columns 'bytes sent'", "Was a clock wrong?", "with west as part"):
        assert note in " ".join(study.notes)
    assert study.trace.degrees == {"bus": 1, "east": 1}
    assert min(demand.time_s for demand in study.demands) > 1.7e9
