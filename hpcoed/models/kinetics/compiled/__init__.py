"""The compiled engine: many reactors side by side, in vector lanes."""
