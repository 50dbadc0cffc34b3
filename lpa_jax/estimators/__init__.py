"""Estimators: functions from `Samples` to an estimate of the matrix."""
