"""What the judge and the verdict need of any data."""

import numpy as np

from .._cached import cached_property
from .._data.dataset import Dataset
from .._data.runs import Run, sample_runs
from .._records.components import Components
from .._types import Array

SAMPLED = 32  # runs that are kept in memory for the judge and the diagnosis. Budget.


class Recording:
    """Data that are taken as they are. A route that cleans or cuts them says so in a subclass."""

    def __init__(self, data: Dataset) -> None:
        self.given = self.data = data
        self.components: Components | None = None
        self.elsewhere: list[Run] = []  # a sample of the runs that were left out, for settling in another place

    @cached_property
    def runs(self) -> list[Run]:
        """A sample of the runs as they were recorded."""
        return sample_runs(self.data, SAMPLED)

    @cached_property
    def judged_runs(self) -> list[Run]:
        """A sample of the runs that a model is to forecast."""
        return self.runs

    @cached_property
    def noise(self) -> Array:
        """The variance of each channel's white noise, as far as it shows without a model."""
        return np.zeros(self.data.signals)

    def notes(self, decays: bool, whole: bool) -> list[str]:
        """Return notes on what was done to the record, for a model of its `decays`, its free runs, or the `whole`."""
        return []

    def stretches(self, decays: bool) -> Array | None:
        """Return rows (run, first sample, stop) of the motion that was fitted, or None if that was all of it."""
        return None
