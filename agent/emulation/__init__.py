"""Many real agents on one host."""
