"""Treatments: chains of steps, with their text, their running and their file."""
