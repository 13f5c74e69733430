"""`contacts` and `merge`, and the options of every command that takes a trace."""

import contextlib
import io
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.base import units
from agent.base.errors import PackmuleError
from agent.cli import options, output
from agent.cli.options import argument, option

if TYPE_CHECKING:
    from agent.simulation.study import StudyRequest
    from agent.traces.layout import ColumnOptions
    from agent.traces.trace import TraceContact

Traces = Annotated[
    list[Path], argument("TRACE", "CSV, ONE events or SocioPatterns. Several are merged.")
]
Workload = Annotated[Path | None, option("FILE", "A CSV of source,time,size,deadline.")]
Gateway = Annotated[
    list[str] | None, option("NODE", "Repeatable. By default, the node that meets most others.")
]
Rate = Annotated[str | None, option("RATE", "Of every link. 1Mbit by default.", "--rate")]
MinDuration = Annotated[str | None, option("TIME", "Lengthen shorter contacts to this.")]
_COLUMNS = "The trace's columns, by heading or number, such as a=id1,b=id2,time=2. "
_ROLES = "Roles: a, b, start, end, duration, time, state, bytes."
Columns = Annotated[str | None, option("ROLE=COLUMN,...", _COLUMNS + _ROLES)]
_UNITS = "Of the trace's numbers: s, ms, us, ns, min, h, d, or serial for spreadsheet dates."
TimeUnit = Annotated[str | None, option("UNIT", _UNITS)]
DurationUnit = Annotated[str | None, option("UNIT", "Of a duration column, if it has another.")]
DateOrder = Annotated[str | None, option("ORDER", "dmy, mdy or ymd, for dates like 02/03/2026.")]
Window = Annotated[
    str | None, option("TIME", "How long a row with one time lasts. 20s by default.")
]
Items = Annotated[
    int | None, typer.Option(metavar="N", min=1, max=100_000, help="How many items to make up.")
]
Sizes = Annotated[str | None, option("RANGE", "Of those, such as 10MB-60MB.")]
Deadlines = Annotated[str | None, option("RANGE", "Of those, such as 1h-10h.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same run.")]
Out = Annotated[Path | None, option("FILE", "By default, standard output.")]


def layout(
    columns: str | None,
    time_unit: str | None,
    duration_unit: str | None,
    date_order: str | None,
    window: str | None,
) -> "ColumnOptions":
    from agent.traces.layout import ColumnOptions, parse_columns
    from agent.traces.times import parse_date_order, parse_unit

    window_s = options.parsed("--window", window, units.parse_duration)
    if window_s == 0:
        raise PackmuleError("--window must be more than 0")
    return ColumnOptions(
        options.parsed("--columns", columns, parse_columns) or {},
        options.parsed("--time-unit", time_unit, parse_unit),
        options.parsed("--duration-unit", duration_unit, parse_unit),
        options.parsed("--date-order", date_order, parse_date_order),
        window_s,
    )


def request(
    traces: list[Path],
    workload: Path | None,
    gateway: list[str] | None,
    rate: str | None,
    min_duration: str | None,
    items: int | None = None,
    sizes: str | None = None,
    deadlines: str | None = None,
    seed: int = 1,
    named: "ColumnOptions | None" = None,
) -> "StudyRequest":
    from agent.protocol.documents import MAX_LIFETIME_S
    from agent.protocol.pieces import MAX_ITEM_BYTES
    from agent.simulation.study import StudyRequest
    from agent.traces.layout import ColumnOptions

    return StudyRequest(
        traces,
        workload,
        gateway or (),
        options.parsed("--rate", rate, units.parse_rate),
        options.parsed("--min-duration", min_duration, units.parse_duration) or 0.0,
        items,
        options.parsed("--sizes", sizes, _range_of(units.parse_size, MAX_ITEM_BYTES)),
        options.parsed("--deadlines", deadlines, _range_of(units.parse_duration, MAX_LIFETIME_S)),
        seed,
        named or ColumnOptions(),
    )


def _range_of(parse: Callable[[str], float], most: float) -> Callable[[str], tuple[float, float]]:
    def read(text: str) -> tuple[float, float]:
        first, dash, last = text.replace("–", "-").partition("-")
        if dash and last.strip()[-1:].isalpha() and not first.strip()[-1:].isalpha():
            first += last.lstrip("0123456789. ")  # 10-60MB
        low, high = parse(first), parse(last if dash else first)
        if not 0 < low <= high <= most:
            raise PackmuleError(f"{text!r} must run from above 0 up to at most {most:g}")
        return low, high

    return read


def contacts(out: Out = None, state: options.State = None, json: options.Json = False) -> None:
    """Export this node's contact log as a CSV trace.

    Example: packmule contacts --out bus-12.csv
    """
    from agent.api.client import ask
    from agent.host.state_folder import StateFolder

    report = ask(StateFolder.find(state), "contacts")
    if json:
        output.print_json(report)
        return
    from agent.traces.trace import TraceContact

    _write([TraceContact(c["start"], c["end"], c["a"], c["b"]) for c in report["contacts"]], out)


def merge(
    traces: Traces,
    out: Out = None,
    min_duration: MinDuration = None,
    columns: Columns = None,
    time_unit: TimeUnit = None,
    duration_unit: DurationUnit = None,
    date_order: DateOrder = None,
    window: Window = None,
    json: options.Json = False,
) -> None:
    """Merge, repair and convert traces into one CSV trace.

    Example: packmule merge logs/*.csv --out fleet.csv
    """
    from agent.simulation.study import describe
    from agent.traces.readers import read_trace

    least_s = options.parsed("--min-duration", min_duration, units.parse_duration)
    named = layout(columns, time_unit, duration_unit, date_order, window)
    trace = read_trace(traces, least_s or 0.0, named)
    if out or not json:
        _write(trace.contacts, out)
    if json:
        counts = {"nodes": len(trace.degrees), "contacts": len(trace.contacts)}
        output.print_json(counts | {"repairs": trace.repairs, "warnings": trace.warnings})
    else:
        for note in describe(trace):
            output.say(note, aside=True)


def _write(rows: "list[TraceContact]", out: Path | None) -> None:
    from agent.traces.trace import write_csv

    write_csv(rows, text := io.StringIO())
    data = text.getvalue().encode()  # UTF-8 whatever the locale, so that it reads back
    if out:
        out.write_bytes(data)
    else:
        sys.stdout.buffer.write(data)
        sys.stdout.flush()


@contextlib.contextmanager
def progress_bar(what: str) -> Iterator[Callable[[float], object]]:
    """Yield a function that shows the share done, on standard error if that is a terminal."""
    from rich import progress

    screen = output.console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    bar = progress.Progress(
        *columns, console=screen, transient=True, disable=not screen.is_terminal
    )
    with bar:
        task = bar.add_task(what, total=1)
        yield lambda share: bar.update(task, completed=share)
