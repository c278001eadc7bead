"""Estimators, schedules and one Langevin loop. Torch alone: no Lightning, no files."""
