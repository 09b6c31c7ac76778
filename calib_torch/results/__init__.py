"""Draws, estimates, predictions and their saved form."""
