"""`simulate`, `reproduce`, `contacts`, `merge` and `emulate --trace`."""

import json
import re

import pytest

from agent.routing.registry import POLICIES
from tests.daemons import eventually, fail, succeed
from tests.simulation.studies import random_contacts


@pytest.fixture
def trace(tmp_path):
    rows = [",".join(map(str, row[:4])) for row in random_contacts(1)]
    text = "\n".join(["a,b,start,end", *rows]).replace("f,", "<script>$x^$,")
    (tmp_path / "fleet.csv").write_text(text)
    return tmp_path / "fleet.csv"


@pytest.mark.soak
def test_a_bare_trace_is_enough_and_the_choices_are_told(trace, tmp_path):
    said = succeed("simulate", trace, "--items", 30, "--report", tmp_path / "report.html")
    for note in ("Repaired: rows out of order", "picked because", "assumed", "30 random items"):
        assert note in said
    for name in (*POLICIES, "oracle"):
        assert re.search(rf"^{name} +\d+ of 30 +\d+% \(\d+–\d+\)", said, re.MULTILINE)
    page = (tmp_path / "report.html").read_text()
    assert page.count('src="data:image/svg+xml') == 3
    assert "&lt;script&gt;" in page
    assert not re.search(r"<script|https?:|<link", page)


def test_json_keeps_the_workloads_order(tmp_path):
    (tmp_path / "trace").write_text("0 CONN a G up\n10 CONN a G down\n")
    (tmp_path / "items").write_text("source,time,size,deadline\na,8,5000,60\na,0,700,60\n")
    arguments = ["--workload", "items", "--gateway", "G", "--rate", "8kbit", "--json"]
    chosen = ["--policy", "individual", "--policy", "optimal"]
    report = json.loads(succeed("simulate", "trace", *arguments, *chosen, cwd=tmp_path))
    assert [result["policy"] for result in report["results"]] == ["individual", "optimal"]
    for result in report["results"]:
        assert (result["delivered"], result["relay_ratio"], result["oracle_share"]) == (1, 0, 1)
        items = [(i["delivered"], i["delivered_bytes"], i["relay_bytes"]) for i in result["items"]]
        assert items == [(False, 2000, 0), (True, 700, 0)]


def test_columns_units_and_dates_can_be_named(tmp_path):
    (trace := tmp_path / "log").write_text("who,whom,when,ms\nx,G,02/01/1970 00:00,1500\n")
    named = ["--columns", "a=who,b=whom,start=when,duration=4", "--duration-unit", "ms"]
    assert "give --date-order dmy or mdy" in fail("merge", trace, *named)
    assert "give --date-order dmy or mdy" in fail("emulate", "--trace", trace, *named)
    named += "--date-order", "DMY"
    assert succeed("merge", trace, *named) == "a,b,start,end\nG,x,86400,86401.5\n"
    trace.write_text("5000 x G\n9000 x G\n")
    named = ["--time-unit", "ms", "--window", "4s", "--policy", "oracle", "--items", 1]
    assert "1 contact in 8.0s" in succeed("simulate", trace, *named)


@pytest.mark.soak
def test_the_seed_decides_the_run(trace):
    arguments = ["simulate", trace, "--policy", "prophet", "--sizes", "5-9MB", "--json"]
    arguments += "--items", 10, "--seed"
    first, again, other = (succeed(*arguments, seed) for seed in (1, 1, 2))
    assert first == again != other
    assert all(5e6 <= item["size"] <= 9e6 for item in json.loads(first)["workload"])


def test_mistakes(trace, tmp_path):
    assert "choose from adaptive" in fail("simulate", trace, "--policy", "best")
    assert "the trace has no node 'z'" in fail("simulate", trace, "--gateway", "z")
    assert "--rate: 'fast' is not a rate" in fail("simulate", trace, "--rate", "fast")
    assert "--sizes: " in fail("simulate", trace, "--sizes", "9MB-1MB")
    nowhere = "--items", 1, "--policy", "oracle", "--report", tmp_path / "no/r.html"
    assert "cannot write the report" in fail("simulate", trace, *nowhere)
    assert "absent: No such file" in fail("simulate", tmp_path / "absent")
    assert "once for each --trace" in fail("reproduce", "--out", tmp_path, "--gateway", "G")
    assert "either a scenario file or --trace" in fail("emulate")


@pytest.mark.soak
def test_the_logs_of_several_agents_merge_into_one_trace(daemons, tmp_path):
    gateway = daemons.gateway.start()
    bus = daemons.device("bus").start("--peer", gateway.address)
    hut = daemons.device("hut").start("--peer", bus.address)

    def all_have_lasted():
        logs = [daemon.ask("contacts")["contacts"] for daemon in (gateway, bus, hut)]
        return all(logs) and all(c["end"] - c["start"] > 1.5 for log in logs for c in log)

    eventually(all_have_lasted)
    for daemon in (gateway, bus, hut):
        succeed("contacts", *daemon.state, "--out", tmp_path / f"{daemon.folder.path.name}.csv")
    header, *rows = succeed("merge", *tmp_path.glob("*.csv")).splitlines()
    assert header == "a,b,start,end"
    assert {tuple(row.split(",")[:2]) for row in rows} == {("bus", "gateway"), ("bus", "hut")}
    said = succeed("simulate", *tmp_path.glob("*.csv"), "--policy", "individual")
    assert "Gateway: gateway, picked by its name" in said


def test_real_agents_play_a_trace(tmp_path):
    visits = [
        f"00:1A,hut 1,{t},{t + 60},\n00:1A,G,{t + 150},{t + 150},900000"
        for t in range(0, 2400, 300)
    ]
    (tmp_path / "trace").write_text("\n".join(["a,b,start,end,bytes", *visits]))
    (tmp_path / "items").write_text("source,time,size,deadline\nhut 1,880,300000,1400\n")
    arguments = ["--trace", "trace", "--workload", "items", "--gateway", "G", "--json"]
    (item,) = json.loads(succeed("emulate", *arguments, cwd=tmp_path))["items"]
    assert (item["sender"], item["identical"], item["carriers"]) == (
        "hut-1",
        True,
        {"00-1A": 300_000},
    )


@pytest.mark.soak
def test_reproduce_writes_every_figure(trace, tmp_path):
    report = json.loads(
        succeed("reproduce", "--quick", "--out", tmp_path, "--trace", trace, "--json")
    )
    alone, together = map(int, re.findall(r"\d+", report["claims"][0]["measured"]))
    assert alone < 20 < 50 < together
    assert float(re.findall(r"[\d.]+", report["claims"][1]["measured"])[0]) < 0.02
    assert "On fleet.csv: individual" in report["claims"][3]["measured"]
    assert all(claim["verdict"] for claim in report["claims"])
    assert (tmp_path / "report.html").read_text().count("<img ") == 5
