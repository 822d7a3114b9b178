"""Campaigns in which each experiment is chosen after the last one's result."""
