"""Cures for the operator, who sits at the gateway and cannot log in to a device.

A device words its cures for someone who stands beside it, and an older one cannot be taught better.
"""

import re

from agent.base.problems import Problem
from agent.config.keys import REMOTE

GO_THERE = "someone must go there"
_BY_KIND = {
    "hook": (
        "if the file is at fault, send a better one with `packmule send FILE --to {name}`; "
        f"otherwise {GO_THERE} and mend the hook"
    ),
    "twin": f"run `packmule invite {{name}} --replace`; {GO_THERE} with the invite, to one of them",
    "more": "once others are mended, `packmule fleet {name}` shows them",
}
_AT_THE_GATEWAY = re.compile(r"`packmule (doctor` on the gateway|configure)")
_ASKS_FOR_A_VISIT = re.compile(r"a relay or a stick|another stick|wait, or cancel")
_HEALS_BY_ITSELF = re.compile(r"(it|they|what can|unless|if) ")


def for_operator(problem: Problem, name: str) -> Problem:
    """Make the cure a command for the gateway, or have it say that someone must go there."""
    kind, cause, cure = problem
    remote = [key for key in re.findall(r"`(\w+)`", f"{cure} {cause}") if key in REMOTE]
    if kind in _BY_KIND:
        cure = _BY_KIND[kind].format(name=name)
    elif GO_THERE in cure or _AT_THE_GATEWAY.search(cure):
        pass
    elif remote:
        cure += f": from here, run `packmule configure {name} {remote[0]}=VALUE`"
    elif _ASKS_FOR_A_VISIT.search(cure):
        cure = f"{GO_THERE} with a relay or a sound stick; `packmule carry DIR` here prepares one"
    elif _HEALS_BY_ITSELF.match(cure):
        cure += f"; for anything more, {GO_THERE}"
    else:
        cure = f"{GO_THERE}: {cure.removeprefix('someone must ')}"
    return Problem(kind, cause, cure)
