"""Meshes of the built-in cases."""
