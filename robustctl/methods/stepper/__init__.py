"""Position-only adaptive control of a stepper, after Krishnamurthy and Khorrami (IEE Proc. CTA 151(4), 2004).

Equation numbers in this package are the paper's.
"""
