"""The ways to take one time step."""

from enum import IntEnum


class Scheme(IntEnum):
    """Settings name a scheme in lower case, and the compiled kernels take its number."""

    EXPLICIT = 0
    SEMI_IMPLICIT = 1
    IMPLICIT = 2
    EXACT = 3


SCHEMES = tuple(scheme.name.lower() for scheme in Scheme)
EXPLICIT, SEMI_IMPLICIT, IMPLICIT, EXACT = map(int, Scheme)
