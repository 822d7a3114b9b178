"""One file for each kind of step. `study/kinds.py` lists them."""
