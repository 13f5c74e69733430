"""What one seed draws. Each feature has a stream of its own, so none moves another's draws."""

import dataclasses
import random
from typing import NamedTuple

HOUR, DAY = 3600.0, 86400.0
WAV_BYTES = 100_000

# These last the whole season.
FILES = ("plain", "small_files", "compressible", "large_files", "overwrites", "slow_recorder")
FILES += ("logs", "databases")
WAYS = ("relays", "sticks", "phones", "in_range")
CONDITIONS = ("neighbours", "small_carriers", "rare_rounds", "sleep", "steady_load")
CONDITIONS += ("bench_rounds", "second_fleet", "sync", "thin_link", "vitals", "hooks")
SETTINGS = ("quotas", "budgets", "outbox_delete", "small_limits")
SETTINGS += ("outbox_priority", "tight_cards", "expendable")
# These strike now and then, at most so often in a season.
INCIDENTS = {
    "rotation": 6,
    "database_anew": 3,
    "priorities": 6,
    "files_down": 6,
    "configure": 6,
    "cancel_retry": 4,
    "short_contacts": 6,
    "lost_relays": 2,
    "lost_sticks": 2,
    "copied_sticks": 2,
    "cut_packs": 4,
    "repeated_packs": 3,
    "lost_packs": 3,
    "replace": 2,
    "revoke": 1,
    "restore": 1,
    "restart": 4,
    "empty_inbox": 3,
    "unmount_inbox": 2,
    "power_cuts": 12,
    "full_disks": 2,
    "read_only": 2,
    "bad_reads": 3,
    "bad_inode": 1,
    "rot": 8,
    "lost_index": 2,
    "date_steps": 5,
}
FEATURES = (*FILES, *WAYS, *CONDITIONS, *SETTINGS, *INCIDENTS)
NEEDS = {
    "rotation": "logs",
    "sync": "sleep",
    "expendable": "tight_cards",
    "database_anew": "databases",
    "short_contacts": "relays",
    "lost_relays": "relays",
    "second_fleet": "sticks",
    "lost_sticks": "sticks",
    "copied_sticks": "sticks",
    "cut_packs": "phones",
    "repeated_packs": "phones",
    "lost_packs": "phones",
}
_FAR_WAYS = WAYS[:3]


def _with_needs(features):
    return frozenset(features | {NEEDS[feature] for feature in features & NEEDS.keys()})


class Incident(NamedTuple):
    feature: str
    number: int
    at_s: float

    @property
    def name(self):
        return f"{self.feature}.{self.number}"


@dataclasses.dataclass(frozen=True)
class Plan:
    """A season before it is run. `without` names features, or single incidents, to leave out."""

    seed: int
    drawn: frozenset[str]
    devices: int
    rounds: int  # in which there are faults
    usual_round_s: float
    sessions: int  # in which a recorder writes, in each round
    share: float = 0.8  # of the devices, to which each kind of file and each setting applies
    without: frozenset[str] = frozenset()
    is_year: bool = False  # see `year`

    @classmethod
    def draw(cls, seed):
        chance = random.Random(f"{seed}/plan")
        round_s, odds = chance.choice([1, 3, 7, 7, 14]) * DAY, chance.choice([0.15, 0.3, 0.3, 0.5])
        sizes = chance.randint(2, 3), chance.randint(6, 10), round_s, chance.randint(1, 4)
        tosses = {feature: random.Random(f"{seed}/{feature}").random() for feature in FEATURES}
        drawn = {feature for feature, toss in tosses.items() if toss < odds}
        drawn |= {min(FILES, key=tosses.get), min(_FAR_WAYS, key=tosses.get)}
        return cls(seed, _with_needs(drawn), *sizes)

    @classmethod
    def year(cls, seed, devices=20, months=12):
        """Solar recorders that wake each day, and make three times what a monthly visit takes.

        An odd seed's visitor is a stick, and an even seed's a relay. Nothing fails.
        """
        drawn = {"sticks" if seed % 2 else "relays", "sleep", "sync", "vitals", "outbox_delete"}
        drawn |= {"outbox_priority", "expendable"}
        return cls(seed, _with_needs(drawn), devices, months, 30 * DAY, 30, 1.0, is_year=True)

    @property
    def visit_bytes(self):
        """What a visit takes in a year's plan."""
        return self.devices * self.sessions * WAV_BYTES // 3

    def stream(self, *purpose):
        return random.Random(repr((self.seed, *purpose)))

    def has(self, feature):
        on = feature in self.drawn and feature not in self.without
        return on and (feature not in NEEDS or self.has(NEEDS[feature]))

    @property
    def features(self):
        return [feature for feature in FEATURES if self.has(feature)]

    @property
    def round_s(self):
        if self.has("rare_rounds"):
            return self.stream("rare_rounds").choice([35, 90, 365]) * DAY
        return self.usual_round_s

    @property
    def incidents(self):
        found = []
        for feature in filter(self.has, INCIDENTS):
            chance = self.stream(feature)
            for number in range(chance.randint(1, INCIDENTS[feature])):
                found.append(
                    Incident(feature, number, chance.random() * self.rounds * self.round_s)
                )
        return [incident for incident in found if incident.name not in self.without]

    @property
    def has_a_way(self):
        return any(map(self.has, _FAR_WAYS))

    def dropping(self, *names):
        return dataclasses.replace(self, without=self.without | set(names))

    def keeping(self, *names):
        """Just these features, drawn or not, and of some only these single incidents."""
        features = {name.partition(".")[0] for name in names}
        if unknown := features - {*FEATURES}:
            raise ValueError(f"there is no feature {', '.join(sorted(unknown))}")
        plan = dataclasses.replace(self, drawn=_with_needs(features), without=frozenset())
        if unknown := {*names} - features - {each.name for each in plan.incidents}:
            raise ValueError(f"this seed has no incident {', '.join(sorted(unknown))}")
        others = (each.name for each in plan.incidents if not {each.feature, each.name} & {*names})
        return plan.dropping(*others)

    @property
    def kept(self):
        """The names with which `keeping` makes this plan again."""
        whole = dataclasses.replace(self, without=frozenset()).incidents
        partial = {each.feature for each in whole if each.name in self.without}
        singles = [each.name for each in self.incidents if each.feature in partial]
        return [feature for feature in self.features if feature not in partial] + singles
