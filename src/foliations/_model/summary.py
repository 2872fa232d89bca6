"""What was fitted, and how well."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Summary:
    """What was fitted and how well, from `Model.summary`. None stands for what does not apply.

    Attributes
    ----------
    forecast_error : float
        The RMS error of whole-run forecasts over the RMS motion, noise included.
    warnings, notes : tuple of str
        The reasons to doubt the model, and the routine facts about what was done.
    source : {"data", "equations"}
        Where the model came from.
    encoder : {"dense", "weighted", "compressed", "linear"}
        The kind of encoder.
    conjugate_map : str
        The kind of reduced map, such as "polynomial" or "amplitude law".
    encoder_order, map_order, complement_order, complement_map_order : int
        The degrees of the paper's U, R, V and S.
    harmonics : int
        The highest harmonic of the forcing.
    history : int
        The number of successive samples that make up one state.
    unknowns, pairs, steps : int
        The unknowns of the encoder and the map, the pairs of states in the data, and the solver's steps.
    converged : bool
        Whether the solver met its tolerance.
    loss : {"step", "trajectory"}
        The loss that was minimised.
    window : int
        The steps in a window of the trajectory loss.
    noise : float
        The RMS noise of a channel in its unit, as the trajectory loss found it.
    penalty : float
        The factor on the learned penalties.
    training_error, held_out_error : float
        Means of the relative invariance error of one step.
    trusted_amplitude, trusted_distance : float
        For a model from equations, how far the series hold along the manifold and away from it.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test(), modes="all")
    >>> model.summary.conjugate_map, model.summary.warnings
    ('amplitude law', ())
    """

    source: str
    encoder: str
    encoder_order: int
    map_order: int
    harmonics: int
    converged: bool
    warnings: tuple[str, ...] = ()
    complement_order: int | None = None
    complement_map_order: int | None = None
    unknowns: int | None = None
    pairs: int | None = None
    loss: str | None = None
    window: int | None = None
    noise: float | None = None
    penalty: float | None = None
    steps: int | None = None
    training_error: float | None = None
    held_out_error: float | None = None
    trusted_amplitude: float | None = None
    trusted_distance: float | None = None
    notes: tuple[str, ...] = ()
    conjugate_map: str = "polynomial"
    history: int = 1
    forecast_error: float | None = None

    def rows(self) -> list[tuple[str, str]]:
        """(label, text) for display."""
        unknowns = "" if self.unknowns is None else f", {self.unknowns:,} unknowns"
        rows = []
        if self.forecast_error is not None:
            rows.append(
                ("forecast error", f"{100 * self.forecast_error:.3g}% of the motion over whole runs, noise included")
            )
        rows.append(("encoder", f"{self.encoder}, order {self.encoder_order}{unknowns}"))
        if self.history > 1:
            rows.append(("state", f"{self.history} successive samples"))
        rows.append(
            ("conjugate map", f"order {self.map_order}" if self.conjugate_map == "polynomial" else self.conjugate_map)
        )
        if self.complement_order is not None:
            rows.append(("complement", f"order {self.complement_order}, map of order {self.complement_map_order}"))
        if self.harmonics:
            rows.append(("harmonics", str(self.harmonics)))
        if self.loss is not None:
            window = f", windows of {self.window} steps, noise {self.noise:.2g}" if self.window else ""
            rows.append(("loss", f"{self.loss} on {self.pairs:,} pairs{window}, penalties x{self.penalty:g}"))
        errors = {"training": self.training_error, "held out": self.held_out_error}
        if known := [f"{value:.2e} {name}" for name, value in errors.items() if value is not None]:
            rows.append(("mean error", ", ".join(known)))
        if self.trusted_amplitude is not None:
            reach = f"amplitude {self.trusted_amplitude:.3g} on the manifold, {self.trusted_distance:.3g} off it"
            rows.append(("trusted up to", reach))
        steps = "" if self.steps is None else f", after {self.steps} step{'s' * (self.steps != 1)}"
        rows.append(("converged", ("yes" if self.converged else "NO") + steps))
        return rows + [("note", text) for text in self.notes] + [("warning", text) for text in self.warnings]

    def __repr__(self) -> str:
        return "\n".join(f"{label:<15}{text}" for label, text in self.rows())
