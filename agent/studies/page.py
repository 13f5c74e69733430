"""A self-contained HTML page of text, tables and plots."""

import base64
import html
import importlib.util
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from agent.base.errors import PackmuleError, failing_as
from agent.base.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd }
p { margin: .4rem 0 }
img { width: 100%; margin: .8rem 0 }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid #e5e5e5 }
th { font-size: .78rem; color: #555 }
"""


def check_can_write(path: Path) -> None:
    """Raise if the report could not be written, so that a long run fails before it starts."""
    if importlib.util.find_spec("matplotlib") is None:
        raise PackmuleError("reports need matplotlib: run `pip install matplotlib`")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PackmuleError(f"cannot write the report {path}: name a file in a folder that exists")


def figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def svg(made: "Figure") -> bytes:
    import matplotlib

    for axes in made.axes:
        axes.spines[["top", "right"]].set_visible(False)
    drawn = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "packmule"}):  # the same run, the same bytes
        made.savefig(drawn, format="svg", metadata={"Date": None, "Creator": None})
    return drawn.getvalue()


class Page:
    """An HTML report, built up in order and then written as one file.

    All text is escaped, and plots are embedded, so the file needs no other.
    """

    def __init__(self, title: str) -> None:
        self._title = _text(title)
        self._body = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        self._body.append(f"<h2>{_text(text)}</h2>")

    def say(self, *paragraphs: str) -> None:
        self._body += (f"<p>{_text(paragraph)}</p>" for paragraph in paragraphs)

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"

        lines = [line("th", headings), *(line("td", row) for row in rows)]
        self._body.append(f'<div class="table"><table>{"".join(lines)}</table></div>')

    def plot(self, made: "Figure", description: str) -> None:
        data = base64.b64encode(svg(made)).decode()
        self._body.append(
            f'<img alt="{_text(description)}" src="data:image/svg+xml;base64,{data}">'
        )

    def write(self, path: Path) -> None:
        head = (
            '<!doctype html>\n<html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style>"
        )
        with failing_as(f"cannot write the report {path}"):
            path.write_text("\n".join([head, *self._body, "</html>\n"]), encoding="utf-8")


def _text(text: str) -> str:
    return html.escape(printable(text))
