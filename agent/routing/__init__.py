"""Policies: what to hand to a peer. One file each, behind `base.Policy`. Pure."""
