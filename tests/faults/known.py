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
    "databases on a full card": Fault(
        "Below `min_free`, no snapshot of a database is sent.",
        34,
        (Sign("not healed", "database", "card stays full"),),
        "12 databases,sticks,full_disks",
    ),
    "read-only card": Fault(
        "A device whose card has turned read-only sends nothing, and the gateway is not told why.",
        35,
        (Sign("stranded", "*", "card stays read-only"),),
        "60 plain,sticks,read_only",
    ),
    "one bad inode": Fault(
        "One file that cannot be looked at keeps the sound files of its folder from being sent.",
        36,
        (Sign("not healed", "*", "bad_inode"),),
        "68 plain,sticks,bad_inode",
    ),
    "records that end in ETX": Fault(
        "A log with no line feeds is held, silently, on a device that is never awake for an hour.",
        42,
        (Sign("stranded|not healed", "log", "etx,sleep"),),
        "176 logs,sticks,sleep",
    ),
    "notices stay on a stick": Fault(
        "The confirmations of files that were sent down never leave the stick, which fills up.",
        46,
        (Sign("grows", "stick", "files_down"),),
        "20 sticks,steady_load,small_limits,files_down",
    ),
    "revoked key appends": Fault(
        "A revoked key's new lines are appended to the trusted log of its name.",
        51,
        (Sign("revoked key writes", "log"),),
        "1 logs,relays,revoke",
    ),
    "setting from a restored gateway": Fault(
        "A restored gateway whose date is behind orders a setting, which is never applied.",
        52,
        (Sign("stranded|not healed|false claim", "setting", "restore"),),
        "177 sticks,configure,restore",
    ),
    "log rotated to another folder": Fault(
        "A log that is rotated into another folder arrives again, in many files.",
        54,
        (Sign(_MUDDLED, "log", "olddir"),),
        "7 logs,sticks,rotation",
    ),
    "log that keeps its newest lines": Fault(
        "A log whose oldest lines are trimmed away is sent again from its start.",
        55,
        (Sign(_MUDDLED, "log", "trim"),),
        "19 logs,sticks,rotation",
    ),
    "file for a replaced card": Fault(
        "A file that is on the stick for a card that has been replaced never reaches the new card.",
        74,
        (Sign("stranded|not healed", "down", "replace,sticks"),),
        "5 sticks,files_down,replace",
    ),
    "log after a lost index": Fault(
        "If the index is lost and no label has a log's newest cursor, or a queued part has no "
        "label, lines of the log are sent again.",
        signs=(Sign(_MUDDLED, "log", "lost_index"),),
        season="26 logs,sticks,lost_index",
    ),
    "log after a bad read": Fault(
        "A log that is misread just as it is being recognised is taken for a new one, and is sent "
        "again from its start.",
        signs=(Sign(_MUDDLED, "log", "bad_reads"),),
        season="169 overwrites,logs,relays,sticks,lost_sticks,revoke,bad_reads.1,bad_reads.2",
    ),
    "log after a restore": Fault(
        "A restored gateway begins a log anew, and repeats the parts whose receipts it has lost.",
        signs=(Sign(_MUDDLED, "log", "restore"),),
        season="23 logs,restore,sticks,relays,phones",
    ),
    "log's part waits less than a round": Fault(
        "A log's part waits only 30 days for the one before it, which then lands out of order.",
        signs=(Sign("out of order|scattered", "log", "rare_rounds|lost_packs|cut_packs"),),
        season="1 logs,large_files,phones,small_carriers,rare_rounds,lost_packs,cut_packs",
    ),
    "no word of a whole file": Fault(
        "While a whole file waits at the gateway, its source begins a new attempt, and then shows "
        "nothing as arrived.",
        signs=(Sign("progress unheard", "whole"),),
        season="1215 plain,sticks,in_range,neighbours,unmount_inbox",
    ),
    "log behind a bad inode": Fault(
        "A log that a bad inode has hidden for months is forgotten, and sent again from its start.",
        signs=(Sign(_MUDDLED, "log", "bad_inode"),),
        season="122 logs,rotation,phones,rare_rounds,bad_inode",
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
    "locked database": Fault(
        "A busy database whose writer keeps an exclusive lock is never sent, and its owner is "
        "told to check it for damage.",
        38,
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
    "log behind lines that are gone": Fault(
        "If a log's lines are deleted from a full card before they leave, the gateway holds the "
        "later lines for 30 days."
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
    "snapshots pile up": Fault(
        "Every snapshot that a neighbour has taken is kept, until the quota is full and the "
        "newest is refused.",
        45,
    ),
    "edited database piles up": Fault(
        "Every snapshot of a database is kept if its logger edits earlier rows, such as a flag."
    ),
    "closed database piles up": Fault(
        "A database that is opened for each write is queued whole after each, and none gives way."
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
    "card an hour off": Fault(
        "When a card is mounted with all its times an hour off, every file on it is sent again.",
        53,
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
    "outbox that is not there": Fault(
        "A device makes an empty folder in place of a mistyped or renamed outbox, and the gateway "
        "shows it as ok.",
        61,
    ),
    "files that are passed over": Fault(
        "A device is shown as ok though it sends nothing, because `outbox_include` matches no "
        "file or a recording was left as `.part`.",
        61,
    ),
    "visit just after waking": Fault(
        "A stick that is in when the device wakes is done before the outbox's files have settled, "
        "and leaves without them.",
        75,
    ),
    "line just before a visit": Fault(
        "A log's newest lines wait for their interval, even while a stick or a gateway is there "
        "to take them.",
        75,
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
    "old folders": Fault(
        "Every look at the outbox reads every folder that was ever emptied, so the looks grow "
        "rarer without end.",
        79,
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
    "snapshots named by arrival": Fault(
        "Snapshots of a database are numbered as they arrive, so their names do not tell which is "
        "the newest.",
        84,
        (Sign("misnamed", "database"),),
        "1 databases,relays",
    ),
}


def explain(finding):
    """The name of the first known fault that explains a finding of the season test, if any does."""
    return next((n for n, f in FAULTS.items() if any(sign.fits(finding) for sign in f.signs)), None)


def expected(name):
    """Marks the test that asks for the right behaviour."""
    return pytest.mark.xfail(reason=FAULTS[name].what, strict=True, raises=AssertionError)
