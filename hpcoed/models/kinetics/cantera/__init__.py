"""The Cantera engine: any mechanism, one reactor at a time."""
