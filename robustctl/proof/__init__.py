"""The mathematics that `verify` trusts. It knows no method, and imports nothing that searches.

Everything here bounds its own errors, rounding included. A change needs a test in which the checker rejects.
"""
