"""The seasons that every change must pass, and the proof that the season test can fail."""

import json
import subprocess
import sys

import pytest

from tests import release
from tests.rig import need
from tests.season.plan import FEATURES, Plan

SEEDS = range(1, 17)
SEEDS_AT_ONCE = 4

pytestmark = pytest.mark.timeout(600)


def season(*arguments):
    need("gcc")
    command = [sys.executable, "-m", "tests.season", "--jobs", "1", *map(str, arguments)]
    return subprocess.run(command, cwd=release.CHECKOUT, capture_output=True, text=True)


def results(*arguments):
    done = season("--json", *arguments)
    if done.returncode:
        pytest.fail(done.stderr)
    return json.loads(done.stdout)


def findings(*arguments):
    return [each | {"seed": one["seed"]} for one in results(*arguments) for each in one["findings"]]


@pytest.mark.slow
@pytest.mark.parametrize("first", SEEDS[::SEEDS_AT_ONCE])
def test_a_season_breaks_no_rule_but_by_a_known_fault(first):
    """`make season SEED=n SHRINK=1` tells what went wrong."""
    found = findings(f"{first}-{first + SEEDS_AT_ONCE - 1}")
    assert [(each["seed"], each["text"]) for each in found if not each["known_as"]] == []


@pytest.mark.slow
def test_solar_recorders_lose_only_what_is_expendable_and_counted():
    """By stick and by relay. `make soak` runs twenty for a year."""
    assert findings("1-2", "--year", "2x4") == []


def test_those_seeds_draw_every_feature():
    assert {feature for seed in SEEDS for feature in Plan.draw(seed).features} == set(FEATURES)


@pytest.mark.soak
@pytest.mark.parametrize(
    "season",
    [
        "12 logs,sticks,full_disks",  # a log goes in place
        "1071 logs,sticks,small_limits,lost_index",  # its parts' labels hold its cursor
        "4 logs,sticks,bad_reads",  # a part is healed
        "113 logs,sticks,power_cuts",
        "149 large_files,sticks,small_carriers,cancel_retry",  # sticks tell what has arrived
        "34 plain,relays,sticks,budgets",  # a relay takes from a stick only what a link would give
        "1730 small_files,sticks,small_limits,full_disks",  # receipts on a full card
        "18 large_files,sticks,small_carriers,rare_rounds",  # parts dropped between rare rounds
        "12 databases,sticks,full_disks",  # databases on a full card
        "60 plain,sticks,read_only",  # read-only card
        "68 plain,sticks,bad_inode",  # one bad inode
        "176 logs,sticks,sleep",  # records that end in ETX
        "20 sticks,steady_load,small_limits,files_down",  # notices stay on a stick
        "1 logs,relays,revoke",  # revoked key appends
        "177 sticks,configure,restore",  # setting from a restored gateway
        "7 logs,sticks,rotation",  # log rotated to another folder
        "19 logs,sticks,rotation",  # log that keeps its newest lines
        "5 sticks,files_down,replace",  # file for a replaced card
        "26 logs,sticks,lost_index",  # log after a lost index
        "169 overwrites,logs,relays,sticks,lost_sticks,revoke,bad_reads.1,bad_reads.2",
        "23 logs,restore,sticks,relays,phones",  # log after a restore
        "1 logs,large_files,phones,small_carriers,rare_rounds,lost_packs,cut_packs",
        "1215 plain,sticks,in_range,neighbours,unmount_inbox",  # no word of a whole file
        "122 logs,rotation,phones,rare_rounds,bad_inode",  # log behind a bad inode
        "11 plain,sticks,sleep,small_limits,unmount_inbox,lost_sticks",
        "176 relays,files_down,replace,bad_reads",  # file for a new card after a bad read
        "1363 plain,sticks,replace,revoke,restore",  # forgotten replacement
        "3691 plain,sticks,replace,revoke,restore",  # forgotten revocation
        "1 databases,relays",  # snapshots named by arrival
        # an index that is rebuilt on a full card
        "162 large_files,overwrites,slow_recorder,sticks,outbox_delete,small_limits,full_disks.0,"
        "bad_reads.0",
    ],
)
def test_a_season_that_once_showed_a_fault_is_clean(season):
    seed, features = season.split()
    assert [each["text"] for each in findings(seed, "--only", features)] == []


@pytest.mark.parametrize(
    ("fix", "seed", "features", "rule"),
    [
        ("snapshots", 2, "databases,relays,database_anew", "lost"),
        ("open_files", 38, "slow_recorder,sticks,in_range,outbox_delete", "deleted"),
        ("read_back", 71, "large_files,relays,rot", "false receipt"),
        ("dates", 256, "databases,sticks,in_range,outbox_delete,date_steps", "deleted"),
        ("timing", 1, "plain,sticks,sleep", "false claim"),
        ("all", 1, "large_files,phones,small_carriers", "false claim"),
        ("spares", 6, "plain,sticks,in_range,hooks,empty_inbox", "stranded"),
    ],
)
def test_a_loss_of_data_is_found_when_its_fix_is_undone(fix, seed, features, rule):
    def rules(*more):
        return {each["rule"] for each in findings(seed, "--only", features, *more)}

    assert rule in rules("--undo", fix) - rules()


@pytest.mark.soak
def test_the_same_seed_gives_the_same_events():
    """Within one run and across two, with power cuts and with all kinds of files and ways."""
    only = "--only", "plain,logs,databases,relays,sticks,phones,sleep,power_cuts,rot,replace"
    digests = [one["digest"] for one in results("5,5,3", *only) + results("5", *only)]
    assert digests[0] == digests[1] == digests[3] != digests[2]


@pytest.mark.soak
def test_a_failure_is_told_as_a_story_that_can_be_replayed():
    arguments = "71", "--undo", "read_back", "--only", "large_files,relays,rot,restart,configure"
    done = season(*arguments, "--shrink")
    story = next(part for part in done.stdout.split("\n== ") if "Then: false receipt" in part)
    *lines, replay = story.strip().splitlines()
    assert (done.returncode, lines[0]) == (1, "NEW FAULT")
    assert len(lines) < 20 and "four bytes change in drive/inbox/.incoming" in story
    kept = replay.partition("ONLY=")[2].split()[0]
    assert "restart" not in kept and "configure" not in kept
    assert lines[-1].removeprefix("Then: ") in [
        each["text"] for each in findings("71", "--undo", "read_back", "--only", kept)
    ]
