"""Scores of images and of their error bars, and calibration."""
