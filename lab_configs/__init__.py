"""Commented lab files, shipped as presets."""
