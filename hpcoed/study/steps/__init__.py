"""Each kind of step as a study writes it: its keys, its defaults and its checks."""
