"""What has arrived, and what the hook made of it: `deliveries` and `hook`."""

import csv
import datetime
import json as json_text
import re
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from agent.api.client import ControlConnection
from agent.base.checking import has_bytes
from agent.base.errors import PackmuleError, UsageError
from agent.base.passing import count
from agent.base.report_types import DeliveryReport
from agent.base.text import MAX_NAME_BYTES, printable
from agent.base.units import format_size, parse_since
from agent.cli import options, output
from agent.cli.options import argument, flag, option
from agent.host.state_folder import StateFolder

_COLUMNS = (
    *("sender", "name", "path", "size", "sha256", "modified", "time", "hook"),
    *("id", "key", "offset", "timing", "revoked"),
)
_USERS_TEXT = ("sender", "name", "path", "key")
# A spreadsheet would take these for a formula, a number or a date.
_NOT_TEXT = re.compile(
    r"\s*[-+=@'\uff0b\uff0d\uff1d\uff20].*|[\d\s.,:/%eE+-]*\d[\s%]*|true|false", re.I | re.S
)
_COMMIT_S = 1.0  # how long a part that is in a log's file may take to be in the record
_LINE = "{:<8}  {:<16}  {:>9}  {:<7}  {:<64}  {}"

hook = typer.Typer(
    help="See to the runs of the delivery hook.\n\nExample: packmule hook retry --failed",
    rich_markup_mode=None,
)
_Ids = Annotated[list[str] | None, argument("ID", "As `deliveries` shows it.")]
_Failed = Annotated[bool, flag("--failed", "All whose last run failed.")]


def deliveries(
    name: Annotated[str, argument("NAME", "Any part of a name; * and ? are wildcards.")] = "",
    device: Annotated[str, option("NAME", "Only from this device.")] = "",
    since: Annotated[str | None, option("TIME", "Such as 7d, or 2026-05-04.")] = None,
    parts: Annotated[bool, flag("--parts", "List each part of a log, not its whole file.")] = False,
    verify: Annotated[bool, flag("--verify", "Check the inbox against the record.")] = False,
    as_csv: Annotated[bool, flag("--csv", "Print CSV.")] = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """List all that ever arrived, oldest first, with where it landed and its checksum.

    Example: packmule deliveries fox --device camera-7 --since 30d
    """
    if (as_csv and json) or (parts and verify):
        first, second = ("--csv", "--json") if as_csv and json else ("--parts", "--verify")
        raise UsageError(f"Give {first} or {second}, but not both.")
    if len(name) > MAX_NAME_BYTES:
        raise PackmuleError(f"a name has {MAX_NAME_BYTES} characters at most")
    since_s = options.parsed("--since", since, lambda text: parse_since(text, time.time()))
    wanted: dict[str, Any] = {
        "name": name,
        "device": device,
        "since_s": since_s,
        "whole_logs": not parts,
    }
    checks: Counter[str] = Counter()
    with _connect(state) as client:
        record = _Record(client)
        rows = record.search(**wanted)
        rows = record.checked(rows, checks) if verify else rows
        if as_csv:
            _print_csv(rows, (*_COLUMNS, "check") if verify else _COLUMNS)
        elif json:
            _print_json(rows)
        elif verify:
            _print_checks(rows, checks)
        elif not _print_table(rows):
            output.say(
                "No delivery matches." if name or device or since else "Nothing has arrived."
            )
    if faults := [f"{n:,} {check}" for check, n in checks.items() if check != "ok"]:
        raise PackmuleError(f"the inbox is not as it was delivered: {', '.join(faults)}")


@hook.command()
def retry(
    ids: _Ids = None,
    failed: _Failed = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Run the hook again, at once, for these deliveries.

    Example: packmule hook retry --failed
    """
    runs = _ask_about_runs("retry", ids, failed, state)
    said = (
        f"The hook runs again for {count(runs, 'file')}: `packmule deliveries` shows how it went."
    )
    output.answer(json, {"runs": runs}, said if runs else "No run has failed.")


@hook.command()
def skip(
    ids: _Ids = None,
    failed: _Failed = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """Give up runs that can never succeed. A file that has left the inbox is then gone for good.

    Example: packmule hook skip 3f9a1c22
    """
    runs = _ask_about_runs("skip", ids, failed, state)
    said = f"The hook is no longer owed for {count(runs, 'file')}."
    output.answer(json, {"runs": runs}, said if runs else "No such run is owed.")


def _ask_about_runs(verb: str, ids: list[str] | None, failed: bool, state: Path | None) -> int:
    if bool(ids) == failed:
        raise UsageError(f"Give either ids or --failed. See `packmule hook {verb} --help`.")
    with _connect(state) as client:
        return int(client.request(f"hook_{verb}", ids=ids or None)["runs"])


def _connect(state: Path | None) -> ControlConnection:
    folder = StateFolder.find(state)
    return ControlConnection(folder, starting=folder.is_announced())


class _Record:
    """The daemon's record, read a page at a time, so that its length costs no memory."""

    def __init__(self, client: ControlConnection) -> None:
        self._client = client
        self._inbox = Path()

    def search(self, after: int = 0, **wanted: Any) -> Iterator[DeliveryReport]:
        """The first page is asked for at once, so that an error comes before any output."""

        def page() -> list[DeliveryReport]:
            reply = self._client.request("deliveries", after=after, **wanted)
            self._inbox = Path(reply["inbox"])
            return list(reply["deliveries"])

        def rows(found: list[DeliveryReport]) -> Iterator[DeliveryReport]:
            nonlocal after
            while found:
                yield from found
                after = found[-1]["serial"]
                found = page()

        return rows(page())

    def checked(
        self, rows: Iterable[DeliveryReport], checks: Counter[str]
    ) -> Iterator[DeliveryReport]:
        for row in rows:
            row["check"] = self._check(row)
            checks[row["check"]] += 1
            yield row

    def _check(self, row: DeliveryReport) -> str:
        """A file is looked for where it landed, and else in the inbox as that is now."""
        for path in dict.fromkeys((Path(row["path"]), self._inbox / row["landed"])):
            try:
                if has_bytes(path, row, row.get("offset")) and not self._has_stray_end(path, row):
                    return "ok"
                return "missing" if row["replaced"] else "altered"
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                continue
            except OSError:
                return "unreadable"
        return "missing"

    def _has_stray_end(self, path: Path, row: DeliveryReport) -> bool:
        """Say whether a log's file goes on past its last part."""
        if "offset" not in row or path.stat().st_size == row["offset"] + row["size"]:
            return False
        for pause_s in (0.0, _COMMIT_S):
            time.sleep(pause_s)
            later = self.search(row["serial"], name=row["landed"], limit=1)
            if any(each["path"] == row["path"] for each in later):
                return False
        return True


def _print_table(rows: Iterable[DeliveryReport]) -> int:
    """Returns how many rows there were."""
    number = 0
    for number, row in enumerate(rows, 1):
        if number == 1:
            print(_LINE.format("ID", "ARRIVED", "SIZE", "HOOK", "SHA256", "IN THE INBOX"))
        where = printable(row["landed"]) + _place_in_log(row)
        facts = _local_time(row), format_size(row["size"]), row["hook"] or "", row["sha256"]
        print(_LINE.format(row["id"][:8], *facts, where))
    return number


def _print_checks(rows: Iterable[DeliveryReport], checks: Counter[str]) -> None:
    for row in rows:
        if row["check"] != "ok":
            output.say(f"{row['check']}: {row['path']}{_place_in_log(row)}")
    output.say(f"{checks['ok']:,} of {count(checks.total(), 'file')} are as they were delivered.")


def _place_in_log(row: DeliveryReport) -> str:
    return f" (from byte {row['offset']:,})" if row.get("offset") else ""


def _local_time(row: DeliveryReport) -> str:
    if "time" not in row:
        return ""
    return f"{datetime.datetime.fromisoformat(row['time']).astimezone():%Y-%m-%d %H:%M}"


def _print_json(rows: Iterable[DeliveryReport]) -> None:
    print('{"deliveries": [', end="")
    for number, row in enumerate(rows):
        print("," if number else "", json_text.dumps(row), sep="\n", end="")
    print("\n]}")


def _print_csv(rows: Iterable[DeliveryReport], columns: tuple[str, ...]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        writer.writerow(_cell(column, row.get(column)) for column in columns)


def _cell(column: str, value: object) -> object:
    if column in _USERS_TEXT:
        # Where `;` parts the columns, a formula could begin after it.
        text = re.sub(r";(?=[\s\"]*[-+=@])", ";'", printable(str(value)))
        return f"'{text}" if _NOT_TEXT.fullmatch(text) else text
    return str(value).lower() if isinstance(value, bool) else value
