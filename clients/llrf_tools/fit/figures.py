"""A fitted value with its uncertainty, and how it is written."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """A value that the fit found.

    Attributes:
        value: In the unit that its name ends with.
        sigma: One standard deviation, or None if the fit does not estimate it.
        is_determined: False if the data does not fix it, so that the value is only a stand-in.
    """

    value: float
    sigma: float | None = None
    is_determined: bool = True

    @property
    def uncertainty(self) -> str:
        """The uncertainty as a comment states it."""
        if not self.is_determined:
            return "not determined"
        return "" if self.sigma is None else f"± {float(f'{self.sigma:.2g}'):g}"

    def __str__(self) -> str:
        digits = 4
        if self.sigma and self.value and self.is_determined and math.isfinite(self.sigma):
            places = math.floor(math.log10(abs(self.value))) - math.floor(math.log10(self.sigma))
            digits = min(max(places + 2, 1), 12)
        value = f"{float(f'{self.value:.{digits}g}'):.12g}"
        return (
            f"{value} {self.uncertainty}".strip()
            if self.is_determined
            else f"{value}, not determined"
        )
