"""A model that is a Python function. It runs in a process of its own, `child.py`."""
