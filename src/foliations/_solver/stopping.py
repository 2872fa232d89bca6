"""When a minimisation ends."""

from dataclasses import dataclass

# The next step is skipped if its extrapolated gain is under this share of the tolerance. Empirical (states).
_EXTRAPOLATION_MARGIN = 0.5


@dataclass(frozen=True)
class Stopping:
    """A minimisation has converged when a step promises less than `slack` times `tolerance` of the loss."""

    most: int  # steps
    tolerance: float
    slack: float = 1.0
    floor: float = 0.0  # a change of the loss that is as good as none
    inexact: float = 0.0  # the share of the loss that errors in the gradient may promise in vain
    least_gain: float = 0.0  # a share of the loss that ends it too, after the first step
    geometric: bool = False  # whether gains fall geometrically, which spares the step that would only confirm the end
    trusting: bool = False  # whether the loss costs so much that no step is stretched, and the last is not checked

    def small(self, loss: float) -> float:
        return self.slack * self.tolerance * loss + self.floor

    def reached(self, loss: float, predicted: float, gain: float, earlier: float | None) -> bool:
        """Whether the minimisation has converged, after a step that took `gain` from `loss`.

        `earlier` is the share of the loss that the step before it took, if there was one.
        """
        if predicted < self.small(loss) or gain < self.small(loss) and predicted < self.inexact * loss:
            return True
        if earlier is None:
            return False
        share = gain / (loss + 1e-300)
        expected = _EXTRAPOLATION_MARGIN * self.slack * self.tolerance * earlier if self.geometric else 0.0
        return share < self.least_gain or share**2 < expected
