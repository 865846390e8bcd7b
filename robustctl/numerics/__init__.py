"""Mathematics that knows no method.

A proof trusts `affine`, `enclosures`, `box`, `linear`, `peak_gain`, `family` and `vertices`. The other
modules only propose: a mistake in them can lose a proof, but cannot make a false one.
"""
