"""TV-IMPC: time-varying internal model control, after Cao and Zhang.

Equation numbers in this package are those of "A robust design of time-varying internal model
principle-based control for ultra-precision tracking in a direct-drive servo stage".
"""
