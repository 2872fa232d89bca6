"""What is asked of each saved model. `saved/answersN.npz` holds what the release that wrote format N replied."""

from pathlib import Path

import numpy as np

import foliations as fl

SAVED = Path(__file__).with_name("saved")


def answers(model):
    if "for parameter" in repr(model):
        model = model.at(0.25)
    phase = None if model.forcing_frequency is None else 0.7
    try:
        curve = model.backbone(confidence=0.95)
        found = {"frequency_band": curve.frequency_band, "damping_band": curve.damping_band}
    except fl.DataError:
        curve = model.backbone()
        found = {}
    state = model.decode(np.full(2 * len(model.modes), 0.1), phase)
    history = np.tile(1.1 * state, (getattr(model.summary, "history", 1), 1)).squeeze()
    if model.inputs:
        found["driven"] = model.forecast([], 60, inputs=0.3 * np.sin(0.45 * np.arange(60)))
    elif model.summary.encoder == "dense" and len(model.modes) > 1:
        found["outside"] = model.predict(10 * history, 5, phase)
    return found | {
        "amplitude": curve.amplitude,
        "frequency": curve.frequency,
        "damping": curve.damping_ratio,
        "exponents": model.spectrum.exponents,
        "state": state,
        "path": model.predict(history, 20, phase),
        "normal_form": np.array(list(model.normal_form.coefficients.values())),
        "text": np.array(
            [*model.channels, *model.summary.warnings, model.summary.encoder, model.summary.unknowns], str
        ),
    }
