"""What was fitted, and how well."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Summary:
    """The training and held-out errors are means of the relative invariance error.

    None stands for what does not apply.
    """

    source: str  # "data" or "equations"
    encoder: str  # "dense", "weighted", "compressed" or "linear"
    encoder_order: int
    map_order: int
    harmonics: int
    converged: bool
    warnings: tuple[str, ...] = ()
    complement_order: int | None = None
    complement_map_order: int | None = None
    unknowns: int | None = None  # of the encoder and the conjugate map
    pairs: int | None = None
    loss: str | None = None  # "step" or "trajectory"
    window: int | None = None  # steps, for the trajectory loss
    noise: float | None = None  # RMS per channel in the user's units, for the trajectory loss
    penalty: float | None = None  # the factor on the learned penalties
    steps: int | None = None
    training_error: float | None = None
    held_out_error: float | None = None
    trusted_amplitude: float | None = None  # from equations: on the manifold
    trusted_distance: float | None = None  # from equations: off it, the size of the frame coordinates
    notes: tuple[str, ...] = ()  # what was done, none of it a reason for doubt
    conjugate_map: str = "polynomial"  # or "amplitude law"
    history: int = 1  # successive samples of the channels that make up one state
    forecast_error: float | None = None  # the RMS miss of whole-run forecasts over the RMS motion, noise included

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
        steps = "" if self.steps is None else f", after {self.steps} steps"
        rows.append(("converged", ("yes" if self.converged else "NO") + steps))
        return rows + [("note", text) for text in self.notes] + [("warning", text) for text in self.warnings]

    def __repr__(self) -> str:
        return "\n".join(f"{label:<15}{text}" for label, text in self.rows())
