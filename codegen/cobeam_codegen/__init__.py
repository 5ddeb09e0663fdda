"""Generates, compiles, caches and loads the solvers of the per-node subproblems.

Only `models` and `generate` need CVXPY. Nothing here is public: use `cobeam codegen`.
"""
