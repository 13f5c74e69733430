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


_MUDDLED = "twice|out of order|scattered"

# A finding counts for the first fault that explains it.
FAULTS = {
    # The season test shows these.
    "receipts on a full card": Fault(
        "A full card cannot take a large batch of receipts from a stick, so every visit fails.",
        32,
        (
            Sign("visit fails", "full card"),
            Sign("not healed|stranded", "*", "card stays full,visits fail"),
        ),
        "1730 small_files,sticks,small_limits,full_disks",
    ),
    "parts dropped between rare rounds": Fault(
        "The gateway drops an incomplete file after 30 days, so one that needs two trips of a rare "
        "carrier never arrives.",
        33,
        (Sign("stranded|not healed", "large_files", "small_carriers,rare_rounds"),),
        "18 large_files,sticks,small_carriers,rare_rounds",
    ),
    "read-only card": Fault(
        "A device whose card has turned read-only sends nothing, and the gateway is not told why.",
        35,
        (Sign("stranded", "*", "card stays read-only"),),
        "60 plain,sticks,read_only",
    ),
    "notices stay on a stick": Fault(
        "The confirmations of files that were sent down never leave the stick, which fills up.",
        46,
        (Sign("grows", "stick", "files_down"),),
        "20 sticks,steady_load,small_limits,files_down",
    ),
    "setting from a restored gateway": Fault(
        "A restored gateway whose date is behind orders a setting, which is never applied.",
        52,
        (Sign("stranded|not healed|false claim", "setting", "restore"),),
        "177 sticks,configure,restore",
    ),
    "file for a replaced card": Fault(
        "A file that is on the stick for a card that has been replaced never reaches the new card.",
        74,
        (Sign("stranded|not healed", "down", "replace,sticks"),),
        "5 sticks,files_down,replace",
    ),
    "no word of a whole file": Fault(
        "While a whole file waits at the gateway, its source begins a new attempt, and then shows "
        "nothing as arrived.",
        signs=(Sign("progress unheard", "whole"),),
        season="1215 plain,sticks,in_range,neighbours,unmount_inbox",
    ),
    "receipt that nobody asks for": Fault(
        "A device that has heard that a whole file arrived asks no stick for its receipt. If it "
        "misses that receipt and sleeps most of the time, it waits for months.",
        signs=(Sign("stranded|not healed", "receipt", "sleep,small_limits"),),
        season="11 plain,sticks,sleep,small_limits,unmount_inbox,lost_sticks",
    ),
    "file for a new card after a bad read": Fault(
        "A file that the gateway once failed to read never reaches a card that has been replaced.",
        signs=(Sign("stranded|not healed", "down", "replace,bad_reads"),),
        season="176 relays,files_down,replace,bad_reads",
    ),
    # These have tests of their own in this folder. The season test shows some of them too.
    "large packets vanish": Fault(
        "On a link that silently drops packets of over 1,400 bytes, every contact stalls and a "
        "file of 200 kB never arrives.",
        37,
    ),
    "receipts beside an unwritable file": Fault(
        "When one file of a crate cannot be written to the inbox, a relay brings back only the "
        "newest receipts of the others.",
        39,
    ),
    "receipts after a restart": Fault(
        "A gateway that restarts forgets which receipts a phone is owed, so the return pack has "
        "only the newest.",
        40,
    ),
    "sure of itself": Fault(
        "A device that expects to meet the gateway in time keeps even an urgent file from a relay "
        "that is at the gateway now.",
        43,
    ),
    "urgent file on a lost stick": Fault(
        "An urgent file whose stick was lost waits behind all of the backlog that has not yet "
        "been on a stick.",
        44,
    ),
    "damaged double": Fault(
        "A file goes again if its label cannot be read just after the index is lost. If the first "
        "copy is damaged too, it stays queued for ever, as a problem, though the file has arrived."
    ),
    "silent connections": Fault(
        "Connections to the carrier's page that say nothing use up the daemon's descriptors, and "
        "it can accept no contact.",
        47,
    ),
    "no deadline for a stalled carry": Fault(
        "The daemon waits for ever for a `carry` command that has stopped answering.",
        48,
    ),
    "absurd time left": Fault(
        "A relay believes a hugely negative time left in a pack, stores an infinity, and then "
        "takes its index for damaged.",
        49,
    ),
    "bulk uses up the allowance": Fault(
        "Files of low priority use all of an edge's daily limit, so an urgent one of four bytes "
        "waits for the next day.",
        50,
    ),
    "sound index called damaged": Fault(
        "After any ValueError in a step, a device that has met a peer rebuilds its sound index "
        "and advises a new card.",
        57,
    ),
    "setting with no effect": Fault(
        "A device accepts `mqtt_daily_limit`, which only an edge obeys, without a warning.",
        61,
    ),
    "packs repeat after a bench test": Fault(
        "After one quick round, receipts are overdue within a minute, so packs taken in a row "
        "hold the same files.",
        76,
    ),
    "usual gap from a bench test": Fault(
        "Two rounds on the bench teach the gateway a usual gap of about a minute, so the device "
        "is overdue as soon as it is in the field.",
        76,
    ),
    "two fleets on one stick": Fault(
        "The devices of a fleet with a backlog fill a shared stick in every round, so another "
        "fleet's files never leave.",
        77,
    ),
    "forgotten replacement": Fault(
        "A restored gateway revokes only the key that its backup knows, and still lets in the "
        "card that replaced it.",
        80,
        (Sign("revoked key writes", "*", "restore,replace,revoke"),),
        "1363 plain,sticks,replace,revoke,restore",
    ),
    "forgotten device": Fault(
        "A restored gateway cannot revoke a device that was invited after the backup, though it "
        "has heard from it.",
        80,
    ),
    "forgotten name": Fault(
        "A restored gateway gives out the name of a device that was invited after the backup, "
        "though it has heard from it.",
        80,
    ),
    "forgotten revocation": Fault(
        "A restored gateway writes a new invite for a name that it has learned is revoked, so "
        "that card's files are discarded.",
        81,
        (Sign("stranded|not healed", "*", "restore,replace,revoke"),),
        "3691 plain,sticks,replace,revoke,restore",
    ),
    "forgotten pass": Fault(
        "A restored gateway cannot withdraw a pass that was given after the backup, though it may "
        "say that it has.",
        82,
    ),
    "failed upgrade is forgotten": Fault(
        "A device stops reporting a failed upgrade once five other files have been sent to it.",
        83,
    ),
}


def explain(finding):
    """The name of the first known fault that explains a finding of the season test, if any does."""
    return next((n for n, f in FAULTS.items() if any(sign.fits(finding) for sign in f.signs)), None)


def expected(name):
    """Marks the test that asks for the right behaviour."""
    return pytest.mark.xfail(reason=FAULTS[name].what, strict=True, raises=AssertionError)
