"""A fit as plain Python values."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pscd_jax._model.status import Status
from pscd_jax.fitting.report import flat

if TYPE_CHECKING:
    from pscd_jax.fitting.fit import Fit

STATISTICS = ("fun", "chi_square", "dof", "reduced_chi_square", "p_value", "aic", "bic", "nfev", "ngev")


def as_dict(fit: "Fit") -> dict[str, Any]:
    order = fit.problem.written
    names = [fit.names[i] for i in order]
    found = {"success": bool(fit.success), "status": Status(int(fit.status)).name, "message": fit.message}
    for field in ("x", "stderr", "at_bound", "undetermined"):
        found[field] = dict(zip(names, _plain(flat(fit, getattr(fit, field))[order]), strict=True))
    found["names"] = names
    for field in ("covariance", "correlation"):
        found[field] = _plain(np.asarray(getattr(fit, field))[np.ix_(order, order)])
    if derived := fit.derived:
        found["derived"] = {name: _plain(pair) for name, pair in derived.items()}
    return found | {name: _plain(getattr(fit, name)) for name in STATISTICS}


def _plain(value: Any) -> Any:
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
