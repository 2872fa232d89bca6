"""Two masses under any forces, by direct integration: the Shaw-Pierre oscillator, with options."""

import numba
import numpy as np

SUBSTEPS = 4


@numba.njit
def _slope(x, force, damping, elements):
    cubic, drag, friction, stop = elements
    link = x[1] - x[0] + (damping + drag * abs(x[3] - x[2])) * (x[3] - x[2])
    first = link - x[0] - damping * x[2] - cubic * x[0] ** 3 + force[0]
    first -= friction * np.tanh(x[2] / 0.04) + stop * max(x[0] - 0.4, 0.0)
    return np.array([x[2], x[3], first, -link - x[1] - damping * x[3] + force[1]])


@numba.njit
def _run(forces, step, damping, elements):
    x = np.zeros(4)
    out = np.empty((len(forces) // (2 * SUBSTEPS), 6))
    for k in range(len(out) * SUBSTEPS):
        a = _slope(x, forces[2 * k], damping, elements)
        if k % SUBSTEPS == 0:
            out[k // SUBSTEPS, :4] = x
            out[k // SUBSTEPS, 4:] = a[2:]
        b = _slope(x + step / 2 * a, forces[2 * k + 1], damping, elements)
        c = _slope(x + step / 2 * b, forces[2 * k + 1], damping, elements)
        x = x + step / 6 * (a + 2 * b + 2 * c + _slope(x + step * c, forces[2 * k + 2], damping, elements))
    return out


def shake(force, samples, dt=0.4, damping=2.0**-5, cubic=0.2, drag=0.0, friction=0.0, stop=0.0):
    """(positions, velocities and accelerations, the forces) from rest. `force` maps times to one column or two."""
    fine = np.atleast_2d(np.transpose(force(np.arange(2 * SUBSTEPS * samples + 1) * dt / (2 * SUBSTEPS)))).T
    both = np.ascontiguousarray(np.pad(fine, ((0, 0), (0, 2 - fine.shape[1]))))
    return _run(both, dt / SUBSTEPS, damping, (cubic, drag, friction, stop)), fine[: -1 : 2 * SUBSTEPS]


def noise(seed, rms=0.1, band=(0.5, 2.2)):
    """A smooth random force, as a function of even times from 0."""

    def force(time):
        rates = 2 * np.pi * np.fft.rfftfreq(len(time), time[1])
        turns = np.exp(2j * np.pi * np.random.default_rng(seed).random(len(rates)))
        values = np.fft.irfft(turns * (band[0] < rates) * (rates < band[1]), len(time))
        return rms * values / values.std()

    return force


def stepped_sine(amplitude, rates, settle, **options):
    """The steady (RMS, phase) of the first position, as a tone on the first mass steps through these frequencies."""
    dt = 0.2
    count = int(settle / 0.2)

    def angle(time):
        return np.interp(time, settle * np.arange(len(rates) + 1), np.r_[0, np.cumsum(rates) * settle])

    x = shake(lambda time: amplitude * np.cos(angle(time)), count * len(rates), dt, **options)[0][:, 0]
    turns = angle(dt * np.arange(len(x))).reshape(-1, count)
    taper = np.hanning(count // 6)
    x = x.reshape(-1, count)[:, -len(taper) :]
    turns = turns[:, -len(taper) :]
    return np.sqrt(x**2 @ taper / taper.sum()), np.angle((x * np.exp(-1j * turns)) @ taper)
