"""The potentials of the tests of Q-balls, in one form, since each new form compiles."""

import logkg_jax as lk

_FORM = lk.LogKG(0.0, 1.0, 0.0) + lk.KleinGordon(
    "g * log1p(rho) + c2 * rho^2 + c3 * rho^3", g=0.0, c2=0.0, c3=0.0
)

LOG = _FORM.replace(lam=-0.5, m2=1.0)
PURE_LOG = LOG.replace(eps=0.0)
GAUGE = _FORM.replace(g=1.0)
SEXTIC = _FORM.replace(m2=1.0, c2=-1.0, c3=0.5)
LOG_AND_SEXTIC = _FORM.replace(lam=-0.1, eps=0.0, m2=0.9, c3=1e-3)
