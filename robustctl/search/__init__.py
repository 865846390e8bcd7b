"""Optimisers, solvers and heuristics. They only propose: a mistake here can lose a proof, but not make a false one."""
