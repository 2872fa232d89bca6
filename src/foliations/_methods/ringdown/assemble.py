"""From the modes of a raw record to a model's record."""

from dataclasses import replace

import numpy as np

from ..._algebra.basis import Basis
from ..._model.record import Record
from ..._model.summary import Summary
from ..._reduced.laws import LawModel
from ..._solver.resampling import BOOTSTRAP_FITS
from ..._types import Array
from .filters import delays_for, linear_filter, radial_correction, window_of
from .harmonics import harmonics_of
from .modes import CheckedMode, Ringdown
from .oscillation import Oscillation

_TAIL_DIVISOR = 4  # the resting level is the median over the last 1/4 of each decay. Empirical (decays).


def assemble_laws(ringdown: Ringdown, chosen: tuple[int, ...], state: bool, uncertainty: bool) -> Record:
    """Build the record of a model of the `chosen` modes: their encoders, amplitude laws and decoders.

    `state` says that one sample of the channels may be enough to encode. `uncertainty` adds bootstrap models.
    """
    raw = ringdown.raw
    dt = ringdown.raw.data.dt
    modes = [ringdown.modes[j] for j in chosen]
    harmonics = [harmonics_of(ringdown.separation, mode.index, ringdown.forcing) for mode in modes]
    basis, steady, hum = _steady_state(ringdown)
    rates = np.array([raw.survey.tones[k].rate for k in ringdown.forcing])
    all_modes = [mode.fitted for mode in ringdown.modes]
    if state and ringdown.tells_apart(present := sorted({*ringdown.strong, *chosen})):
        all_modes = [all_modes[j] for j in present]
        delays = np.zeros(1, np.int64)
    else:
        delays = delays_for(max(window_of(m.fitted, [o for o in all_modes if o is not m.fitted]) for m in modes))
    filters = [
        linear_filter(m.fitted, [o for o in all_modes if o is not m.fitted], hum, delays, ringdown.noise) for m in modes
    ]
    corrections = [
        radial_correction(weights, delays, mode.law(), terms[(1, *(0,) * len(rates))], mode.fitted.reach)
        for weights, mode, terms in zip(filters, modes, harmonics, strict=True)
    ]
    theta = basis.nodes[:, None] + delays[:, None] * rates
    along = basis(theta.reshape(len(theta) * len(delays), len(rates))) @ steady
    flat = np.reshape(filters, (len(modes), -1))
    reduction = LawModel(
        dt,
        np.r_[raw.data.rates, rates[raw.given :] / dt],
        basis,
        steady,
        flat,
        basis.project(along.reshape(len(theta), -1) @ flat.T),
        np.stack(corrections, 1),
        np.stack([mode.law() for mode in modes], 1) / dt,
        np.array([(j, *wave) for j, terms in enumerate(harmonics) for wave in terms], np.int64),
        np.stack([shape for terms in harmonics for shape in terms.values()], 1),
        np.array([mode.support for mode in modes]),
    )
    summary = _summary(ringdown, modes, basis, int(delays[-1]) + 1)
    bootstrap = _bootstrap(reduction, modes) if uncertainty else ()
    return Record(
        reduction, chosen, ringdown.spectrum, raw.data.channels, summary, tuple(delays.tolist()),
        bootstrap=bootstrap, windowed=True,
    )  # fmt: skip


def _steady_state(ringdown: Ringdown) -> tuple[Basis, Array, list[tuple[float, Array]]]:
    """The steady state's Fourier basis and coefficients, and the rate and amplitudes of each tone left out of it."""
    raw = ringdown.raw
    forcing = ringdown.forcing
    waves = [raw.multiple(k, forcing) for k in range(len(raw.survey.tones))]
    basis = Basis.build(len(forcing), int(max((np.abs(w).sum() for w in waves if w is not None), default=0)))
    rest = ringdown.separation.rest
    used = sorted({k for mode in ringdown.modes for k in mode.fitted.stretches})
    decays = (rest.measured()[k] for k in used)
    tails = np.hstack([signals[:, -max(signals.shape[1] // _TAIL_DIVISOR, 1) :] for signals in decays])
    values = np.tile(np.median(tails, 1) + raw.survey.centre, (len(basis.nodes), 1))
    hum = []
    for tone, wave in zip(raw.survey.tones, waves, strict=True):
        if wave is None:
            hum.append((tone.rate, tone.amplitudes[0]))
        else:
            amplitudes = np.exp(-1j * raw.phases[:, forcing] @ wave) @ tone.amplitudes / len(raw.runs)
            values += np.outer(np.exp(1j * basis.nodes @ wave), amplitudes).real
    return basis, basis.project(values), hum


def _summary(ringdown: Ringdown, modes: list[CheckedMode], basis: Basis, history: int) -> Summary:
    fits = [mode.fitted for mode in modes if isinstance(mode.fitted, Oscillation)]
    residuals = [np.abs(m.frames.states * np.exp(-m.orbit) - 1)[m.frames.precision > 0] for m in fits]
    seen = np.any([mode.fitted.visible for mode in modes], 0)
    stretches = ringdown.raw.survey.stretches
    return Summary(
        source="data",
        encoder="linear",
        encoder_order=1,
        map_order=max((mode.fit.order for mode in fits), default=1),
        harmonics=basis.harmonics,
        converged=all(mode.fit.converged for mode in fits),
        unknowns=sum(mode.fit.unknowns for mode in fits) + 2 * (len(modes) - len(fits)),
        pairs=int((stretches[:, 2] - stretches[:, 1] - 1).sum()),
        loss="trajectory",
        window=int(
            max(
                (min(m.fit.window, m.frames.lengths.max()) * m.hop for m in fits),
                default=ringdown.separation.rest.longest,
            )
        ),
        noise=float(np.sqrt(ringdown.noise[seen].mean())),
        penalty=1.0,
        steps=sum(mode.fit.steps for mode in fits),
        # The relative residual is capped at 1, since it is unbounded where an orbit dies away before its frames do.
        training_error=float(np.fmin(np.concatenate(residuals), 1.0).mean()) if fits else None,
        conjugate_map="amplitude law",
        history=history,
    )


def _bootstrap(reduction: LawModel, modes: list[CheckedMode]) -> tuple[LawModel, ...]:
    rng = np.random.default_rng(0)
    drawn = []
    scatters = [mode.wide_scatter for mode in modes]
    for _ in range(BOOTSTRAP_FITS):
        laws = [mode.law(s @ rng.standard_normal(s.shape[1])) for mode, s in zip(modes, scatters, strict=True)]
        drawn.append(replace(reduction, laws=np.stack(laws, 1) / reduction.dt))
    return tuple(drawn)
