"""A drug's concentration in blood after one oral dose, at all the times of a run."""

import numpy as np

DOSE = 400.0  # mg


def concentration(absorption, elimination, volume, t):
    ka, ke = absorption[:, None], elimination[:, None]
    return {"drug": DOSE / volume[:, None] * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))}
