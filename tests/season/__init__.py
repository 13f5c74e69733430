"""The season test: whole fleets over months, in one process and in virtual time.

docs/season.md says how to run it, what it draws and what it judges. In reading order:

    plan.py       what one seed draws: the features, the fleet, and the incidents
    season.py     one run, from enrolment to the verdict
    computer.py   a node's clocks and power, and the real daemon's duties on it
    disks.py      its disks, and what a power cut does to them (with kernel.c)
    recorders.py  the users' programs, which make files, logs and databases
    ways.py       relays, sticks and phones
    incidents.py  what the operator does, and what goes wrong
    judge.py      the rules, checked against folders and JSON alone (with ledger.py)
    story.py      findings, the story of one, and which features have met
"""
