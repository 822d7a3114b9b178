"""The tables of a study that describe the science. `steps/` has the steps."""
