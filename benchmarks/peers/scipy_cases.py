"""Run the installed SciPy's own tests of `curve_fit` against `pscd_jax.scipy.curve_fit`.

python -m benchmarks.peers.scipy_cases
"""

import sys

import pytest
import scipy.optimize

from pscd_jax.scipy import curve_fit

if __name__ == "__main__":
    scipy.optimize.curve_fit = curve_fit
    cases = "scipy.optimize.tests.test_minpack"
    sys.exit(pytest.main(["--pyargs", cases, "-k", "TestCurveFit", "-q", "-o", "addopts=", *sys.argv[1:]]))
