"""A fitted noise level, and whether the data determine it."""

from dataclasses import dataclass
from math import inf

WORST = 0.25
"""The relative error at which a level is not determined."""

EVIDENCE = 9.0
"""The gain in -2 ln(posterior), 3 sigma, by which noise shows itself. An error of 25% is only
2 sigma in the variance, which chance would give to one in forty levels that the sky hides."""


@dataclass(frozen=True)
class Level:
    """A `factor` on a noise rms, its relative `error`, and the other maps that it rests on.

    `evidence` is how much worse, in -2 ln(posterior), the data are described without this noise.
    A `provisional` level is that of a map which disagrees with its helpers, so that only the sum
    of their noise is known. That is all that their test needs, to fail them and name the fault.
    """

    factor: float = 1.0
    error: float = inf
    evidence: float = 0.0
    helpers: tuple[str, ...] = ()
    provisional: bool = False

    @property
    def stated_error(self) -> float:
        """The error, widened towards twice itself as it nears `WORST`.

        A rough level is accepted more often when chance has raised it, and that same chance
        shrinks `error`, which is relative to the fitted value.
        """
        return self.error * (1 + min(self.error / WORST, 1) ** 2)

    @property
    def is_found(self) -> bool:
        return (self.error <= WORST or self.provisional) and self.evidence >= EVIDENCE
