"""Mechanism files, and their species and reactions by name."""
