"""The one list of the faults that are known and not yet mended.

Each is a strict expected failure: mending one fails its test, until it is taken off this list.
"""

from typing import NamedTuple

import pytest


class Sign(NamedTuple):
    """How a fault shows in the season test: the findings that it explains."""

    rules: str  # any of these, with `|` between them
    kinds: str  # likewise; `*` is any kind
    after: str = ""  # all that must have happened before, with `,` between them and `|` for "or"

    def fits(self, finding):
        return (
            finding.rule in self.rules.split("|")
            and (self.kinds == "*" or finding.kind in self.kinds.split("|"))
            and all(
                finding.tags & {*any_of.split("|")} for any_of in self.after.split(",") if any_of
            )
        )


class Fault(NamedTuple):
    what: str  # what happens today
    case: int | None = None  # its number among the field cases, if it has one
    signs: tuple[Sign, ...] = ()
    season: str = ""  # a seed that shows it, and the features to keep


# A finding counts for the first fault that explains it.
FAULTS: dict[str, Fault] = {}


def explain(finding):
    """The name of the first known fault that explains a finding of the season test, if any does."""
    return next((n for n, f in FAULTS.items() if any(sign.fits(finding) for sign in f.signs)), None)


def expected(name):
    """Marks the test that asks for the right behaviour."""
    return pytest.mark.xfail(reason=FAULTS[name].what, strict=True, raises=AssertionError)
