"""PIν: state feedback with ν integrators, after Celentano, Basin and Chadli (Asian J. Control, 2020).

Equation numbers in this package are the paper's.
"""
