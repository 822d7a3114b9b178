"""Posteriors of many parameters, from a model that gives all its slopes at once."""
