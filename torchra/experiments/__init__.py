"""Whole jobs: a logged run, comparisons, sweeps, evaluations and the figures of the paper."""
