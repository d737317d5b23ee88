"""Hydra configuration: the built-in cases and the solver presets."""
