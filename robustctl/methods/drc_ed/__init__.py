"""DRC+ED: deterministic robust control of a linear motor, with its current loop's dynamics.

Equation numbers in this package are those of Villegas, Hecker and Peña, "Deterministic robust control design
for an iron core linear drive including second order electrical dynamics".
"""
