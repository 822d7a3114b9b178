"""Reactors with gas-phase chemistry: the only importer of Cantera."""
