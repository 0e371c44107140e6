"""Time-stepping schemes and the Newton iteration that they share."""

from logkg_jax.schemes.cnfd import CNFD
from logkg_jax.schemes.discrete_gradient import DiscreteGradient
from logkg_jax.schemes.leapfrog import Leapfrog
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.siefd import SIEFD
from logkg_jax.schemes.trigonometric import Trigonometric

# By the names that saved files and run files give them, so none may be renamed.
SCHEMES: dict[str, type[Scheme]] = {
    scheme.__name__: scheme for scheme in (CNFD, SIEFD, DiscreteGradient, Leapfrog, Trigonometric)
}
