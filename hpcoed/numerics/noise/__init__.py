"""Measurement noise, and the likelihood of data. `base.Noise` is what every kind provides."""
