"""`pass`, which lets a person carry packs with only a browser."""

import io
import sys
from typing import Annotated

from agent.api.client import NotRunningError, ask
from agent.base.address import DEFAULT_CARRIER_PORT, Address, parse_listen
from agent.base.errors import PackmuleError, UsageError
from agent.base.values import suggest
from agent.cli import options, output
from agent.cli.options import argument, flag, option
from agent.host.state_folder import StateFolder

# NetworkManager gives this address to every access point that it shares.
_USUAL = Address("10.42.0.1", DEFAULT_CARRIER_PORT)
_WHITE_ON_BLACK, _PLAIN = "\x1b[97;40m", "\x1b[0m"  # a light theme would invert the code


def pass_(
    name: Annotated[str | None, argument("NAME", "The carrier.")] = None,
    host: Annotated[
        str | None, option("HOST[:PORT]", f"The page's address, if not {_USUAL}.")
    ] = None,
    every: Annotated[bool, flag("--list", "List the passes given out.")] = False,
    withdraw: Annotated[bool, flag("--withdraw", "End NAME's pass.")] = False,
    state: options.State = None,
    json: options.Json = False,
) -> None:
    """At the collector, show a carrier's pass as a QR code and a link. It is made if need be.

    Example: packmule pass anna
    """
    if every == (name is not None) or (every and withdraw) or (host and (every or withdraw)):
        raise UsageError(
            "Give NAME, with --host or --withdraw if need be; or --list alone. "
            "See `packmule pass --help`."
        )
    folder = StateFolder.find(state)
    if name is None:
        _list(folder, json)
    elif withdraw:
        _withdraw(folder, name, json)
    else:
        _show(folder, name, options.parsed("--host", host, _parse_host) or _USUAL, json)


def _parse_host(text: str) -> Address:
    address = parse_listen(text, _USUAL.port)
    if not address.port or "%" in address.host:
        raise PackmuleError(f"a browser cannot open {text[:80]!r}: write it like {_USUAL}")
    return address._replace(host=address.host or _USUAL.host)


def _show(folder: StateFolder, name: str, address: Address, json: bool) -> None:
    import segno

    from agent.members import enrolment

    held, token = enrolment.give_pass(folder, name)
    link = f"http://{address}/?pass={token}"
    if not json and sys.stdout.isatty() and "utf" in sys.stdout.encoding.lower():
        with io.StringIO() as drawing:
            segno.make(link, error="l", micro=False).terminal(drawing, compact=True)
            for line in drawing.getvalue().splitlines():
                print(_WHITE_ON_BLACK + line + _PLAIN)
    output.answer(
        json,
        {"name": held.name, "carrier": held.carrier, "pass": token, "link": link},
        link,
        f"This is the pass of {held.name}, for every node that has `carrier_page` set.",
        "Join the node's Wi-Fi and open the link. Anyone who has it can carry, so keep it private.",
    )


def _list(folder: StateFolder, json: bool) -> None:
    from agent.members import enrolment

    given = enrolment.load_passes(folder)
    if json or not given:
        rows = [{"name": p.name, "carrier": p.carrier, "withdrawn": w} for p, w in given.items()]
        output.answer(json, {"passes": rows}, "No pass yet: make one with `packmule pass NAME`.")
    else:
        lines = ((p.name, "withdrawn" if ended else "valid") for p, ended in given.items())
        output.print_table(("NAME", "STATE"), lines)


def _withdraw(folder: StateFolder, name: str, json: bool) -> None:
    from agent.members import enrolment

    given_to, running = enrolment.withdraw_pass(folder, name), True
    try:
        ask(folder, "revoke")
    except NotRunningError:
        running = False
    done = f"Withdrew the pass of {given_to}."
    if not given_to:
        done = "Any pass of that name that was given after a backup is now withdrawn."
        # The name may be a slip for one that is on record, whose pass then still works.
        if others := [held.name for held in enrolment.load_passes(folder)]:
            raise PackmuleError(
                f"no pass was given to {name} that this gateway remembers; "
                f"{suggest(name, others)[:300].rstrip('.')}. {done}"
            )
        done = f"This gateway remembers no pass of {name}. {done}"
    output.answer(
        json,
        {"name": given_to or name, "in_force": running},
        done,
        f"The gateway refuses it {'now' if running else 'once it runs'}, and each device once a "
        "relay, a stick or a pack has brought the word.",
    )
