"""Who belongs to the fleet: enrolment, and the collector's roster."""
