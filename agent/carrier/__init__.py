"""Sticks and packs: contacts without a link."""
