"""Arrays in, arrays out: nothing here knows of MPI, studies or chemistry.

Symbols follow Huan and Marzouk: parameters θ, standardised as ξ; a design d; the model G; data y;
the gain U(d); and n_out outer samples, each with n_in inner ones.
"""

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]

Z95 = 1.96  # standard deviations that hold 95% of a Gaussian
