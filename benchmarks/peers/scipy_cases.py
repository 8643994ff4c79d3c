"""Run the installed SciPy's own tests of `curve_fit` against `pscd_jax.scipy.curve_fit`.

python -m benchmarks.peers.scipy_cases
"""

import os
import sys

import pytest
from scipy.optimize import _minpack_py

from pscd_jax.scipy import curve_fit

if __name__ == "__main__":
    _minpack_py.curve_fit = curve_fit  # from where those tests import it
    cases = "scipy.optimize.tests.test_minpack"
    sys.exit(pytest.main(["--pyargs", cases, "-k", "TestCurveFit", "-q", "-c", os.devnull, *sys.argv[1:]]))
