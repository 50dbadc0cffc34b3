"""Partly filled tables: a Bayesian low-rank model of them, and which cells to measure next."""
