"""Models from equations against closed forms and direct integration."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipj, ellipk

import foliations as fl
from foliations import systems

pytestmark = pytest.mark.filterwarnings("error")

TWO = (1.3, 0.37 * np.sqrt(2))


@cache
def build(name, amplitude=0.0, **options):
    system = getattr(systems, name)(amplitude)
    return system, fl.from_vector_field(
        system.field, system.guess, forcing_frequency=system.forcing_frequency, **options
    )


def integrate(field, x, time, rates=None, phase=0.0):
    """The state a time later. `x` is one state."""

    def slope(t, x):
        return field(x, 0.0 if rates is None else phase + t * np.asarray(rates))

    return solve_ivp(slope, (0, time), x, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]


def duffing(x, phase):
    return [x[1], -x[0] - 0.5 * x[0] ** 3]


def stuart_landau(x, phase):
    square = x[0] ** 2 + x[1] ** 2
    growth = -0.1 - 0.2 * square
    turning = 2.0 + 0.3 * square
    return [growth * x[0] - turning * x[1], turning * x[0] + growth * x[1]]


@pytest.mark.parametrize("dt", [None, 0.5, np.pi / 2, np.pi, 5.0])
def test_duffing_backbone_is_the_elliptic_one(dt):
    peak = np.array([0.1, 0.3, 0.5])
    rate = np.sqrt(1 + 0.5 * peak**2)
    modulus = 0.25 * peak**2 / rate**2
    period = 4 * ellipk(modulus)
    rms = peak * np.sqrt((ellipj(np.arange(64)[:, None] / 64 * period, modulus)[1] ** 2).mean(0))
    curve = fl.from_vector_field(duffing, [0.1, 0.0], dt=dt).backbone(rms, channel=0)
    np.testing.assert_allclose(curve.frequency, 2 * np.pi * rate / period, atol=1e-7)
    np.testing.assert_allclose(curve.damping_ratio, 0, atol=1e-10)


def test_duffing_backbone_follows_its_expansion():
    rms = np.array([0.02, 0.05, 0.1])
    curve = fl.from_vector_field(duffing, [0.0, 0.0], order=5).backbone(rms, channel=0)
    # With the first harmonic a: frequency = 1 + 3/8 k a^2 - 15/256 k^2 a^4, and 2 rms^2 = a^2 + O(a^6).
    small = 0.5 * 2 * rms**2
    assert (np.abs(curve.frequency - (1 + 3 / 8 * small - 15 / 256 * small**2)) < 0.2 * small**3 + 1e-9).all()


@pytest.mark.parametrize("dt", [None, 0.7, 2.5, 4.0])
def test_sampled_backbone_is_never_aliased(dt):
    model = fl.from_vector_field(stuart_landau, [0.0, 0.0], dt=dt)
    r = np.array([0.0, 0.2, 0.4])
    decay = 0.1 + 0.2 * r**2
    frequency = 2.0 + 0.3 * r**2
    if dt is not None:
        mean_square = np.log1p(2 * r**2 * -np.expm1(-0.2 * dt)) / (0.4 * dt)
        decay = 0.1 + 0.2 * mean_square
        frequency = 2.0 + 0.3 * mean_square
        x = np.array([0.2, -0.1])
        np.testing.assert_allclose(model.predict(x, 1)[1], integrate(stuart_landau, x, dt), atol=1e-8)
    curve = model.backbone(r)
    np.testing.assert_allclose(curve.frequency, frequency, atol=1e-7)
    np.testing.assert_allclose(curve.damping_ratio, decay / frequency, atol=1e-7)
    assert model.spectrum.exponents[0] == pytest.approx(-0.1 + 2j)
    assert model.normal_form.coefficients[0, (3,), (0,)] == pytest.approx(-0.2 + 0.3j)


@pytest.mark.parametrize(
    ("name", "amplitude", "exponent", "frequency", "damping"),
    [
        ("shaw_pierre", 0.0, -0.015625 + 0.999877922j, 1.004418637, 0.015557217),
        ("shaw_pierre", 0.25, -0.015624826 + 1.025054565j, 1.029804139, 0.015276621),
        ("traffic", 0.0, -0.016306666 + 0.497146392j, 0.501107882, 0.036264574),
        ("traffic", 0.2, -0.020890026 + 0.504045647j, 0.502773726, 0.043689126),
    ],
)
def test_the_papers_systems(name, amplitude, exponent, frequency, damping):
    system, model = build(name, amplitude, dt=0.8)
    assert model.spectrum.exponents[0] == pytest.approx(exponent, abs=1e-8)
    curve = model.backbone(0.5)
    assert curve.frequency == pytest.approx(frequency, abs=1e-6)
    assert curve.damping_ratio == pytest.approx(damping, rel=1e-4)
    rate = system.forcing_frequency
    z = np.array([0.2, -0.15])
    now, later = (0.4, 0.4 + 0.8 * rate) if rate else (None, None)
    x = model.decode(z, now)
    np.testing.assert_allclose(model.encode(x, now), z, atol=1e-8)
    image = integrate(system.field, x, 0.8, rate, now)
    np.testing.assert_allclose(model.decode(model.advance(z, now), later), image, atol=1e-8)


@pytest.mark.parametrize(("name", "amplitude"), [("shaw_pierre", 0.25), ("traffic", 0.2)])
def test_prediction_from_off_the_manifold(name, amplitude):
    system, model = build(name, amplitude, dt=0.8)
    offset = np.random.default_rng(0).standard_normal(len(system.guess))
    x = model.torus(1.0) + 0.15 * offset / np.linalg.norm(offset)
    rate = system.forcing_frequency
    steps = 60 if name == "traffic" else 450
    end = integrate(system.field, x, 0.8 * steps, rate, 1.0)
    size = np.linalg.norm(end - model.torus(1.0 + 0.8 * steps * rate))
    assert np.linalg.norm(model.predict(x, steps, 1.0)[-1] - end) < 3e-4 * size


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_foliation_error_falls_with_its_order(order):
    system, model = build("traffic", dt=0.8, order=7, encoder_order=order)
    direction = np.random.default_rng(1).standard_normal(9)
    starts = system.guess + np.outer([0.004, 0.002], direction)
    ends = [integrate(system.field, x, 0.8) for x in starts]
    residual = np.linalg.norm(model.advance(model.encode(starts)) - model.encode(ends), axis=1)
    assert np.log2(residual[0] / residual[1]) == pytest.approx(order + 1, abs=0.2)


def test_far_states_draw_a_warning():
    system, model = build("traffic", dt=0.8)
    with pytest.warns(fl.FoliationWarning, match="off the manifold"):
        model.encode(system.guess + 0.8 * (np.arange(9) < 5))  # the real mode, of which z knows nothing


def test_map_agrees_with_the_field_it_integrates():
    system, exact = build("shaw_pierre", 0.25, dt=0.8)

    def step(x, phase):
        for k in range(8):
            slopes = [0 * x]
            for part in (0.0, 0.5, 0.5, 1.0):
                slopes.append(system.field(x + 0.1 * part * slopes[-1], phase + 0.12 * (k + part)))
            x = x + 0.1 / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
        return x

    model = fl.from_map(step, system.guess, dt=0.8, forcing_frequency=1.2, order=9)
    ours = model.backbone([0, 0.2, 0.4])
    theirs = exact.backbone([0, 0.2, 0.4])
    np.testing.assert_allclose(ours.frequency, theirs.frequency, atol=5e-6)
    np.testing.assert_allclose(ours.damping_ratio, theirs.damping_ratio, rtol=1e-4)
    x = model.torus(2.0) + np.array([0.05, -0.1, 0.02, 0.08])
    np.testing.assert_allclose(model.advance(model.encode(x, 2.0), 2.0), model.encode(step(x, 2.0), 2.96), atol=1e-7)


def test_map_with_a_negative_multiplier():
    def henon(x, phase):
        return [1 - 0.2 * x[0] ** 2 + x[1], 0.3 * x[0]]

    model = fl.from_map(henon, [1.0, 0.3])
    fixed = (np.sqrt(1.29) - 0.7) / 0.4
    np.testing.assert_allclose(model.torus(), [fixed, 0.3 * fixed])
    np.testing.assert_allclose(model.spectrum.multipliers, sorted(np.roots([1, 0.4 * fixed, -0.3])), atol=1e-12)
    x = start = model.torus() + 0.1
    for _ in range(25):
        x = np.array(henon(x, 0.0))
    np.testing.assert_allclose(model.predict(start, 25)[-1], x, atol=1e-10)


def test_real_mode_has_its_known_manifold_and_normal_form():
    model = fl.from_vector_field(lambda x, phase: [-x[0], -5.5 * x[1] + x[0] ** 2], [0.3, 0.3])
    np.testing.assert_allclose(model.decode([0.7]), [0.7, 0.49 / 3.5], atol=1e-12)
    assert model.normal_form.coefficients[0, (1,), (0,)] == pytest.approx(-1)
    with pytest.raises(fl.DataError, match="no step"):
        model.advance([0.1])


def test_several_modes():
    system, model = build("traffic", dt=0.8, modes=(0, 1), order=5)
    z = np.array([0.03, 0.02, -0.02, 0.01])
    image = integrate(system.field, model.decode(z), 0.8)
    np.testing.assert_allclose(model.decode(model.advance(z)), image, atol=1e-8)
    alone = build("traffic", dt=0.8)[1]
    assert model.backbone(0.1, mode=0).frequency == pytest.approx(alone.backbone(0.1).frequency, abs=1e-7)


def one_to_two(x, phase):
    return [x[2], x[3], -x[0] - x[0] * x[1], -4 * x[1] - 0.5 * x[0] ** 2]


def test_internal_resonance_is_kept():
    model = fl.from_vector_field(one_to_two, np.zeros(4), dt=0.5, modes=(0, 1))
    assert abs(model.normal_form.coefficients[1, (2, 0), (2, -1)]) > 0.01
    x = np.array([0.1, 0.0, 0.0, 0.0])
    end = integrate(one_to_two, x, 60)
    assert np.hypot(end[1], end[3] / 2) > 0.02  # the second mode has taken up energy
    np.testing.assert_allclose(model.predict(x, 120)[-1], end, atol=1e-6)


def test_resonance_that_forbids_the_manifold():
    with pytest.raises(fl.DataError, match=r"mode 1 is in resonance with mode 0 at order 2.*modes=\(0, 1\)"):
        fl.from_vector_field(one_to_two, np.zeros(4))

    def cascade(x, phase):
        return [-x[0], -5 * x[1] + x[0] ** 5]

    with pytest.raises(fl.DataError, match="at order 5"):
        fl.from_vector_field(cascade, [0, 0])
    assert fl.from_vector_field(cascade, [0, 0], order=4).summary.converged


def test_resonance_without_its_term_is_harmless():
    model = fl.from_vector_field(lambda x, phase: [-x[0], -5 * x[1] + x[0] ** 2], [0.2, 0.1])
    np.testing.assert_allclose(model.decode([0.5]), [0.5, 0.25 / 3], atol=1e-12)


def test_resonance_that_forbids_the_foliation():
    with pytest.warns(fl.FoliationWarning, match="mode 0 at order 4, so there is no smooth foliation"):
        model = fl.from_vector_field(lambda x, phase: [-x[0], -4 * x[1] + x[0] ** 4], [0, 0], modes=1)
    assert model.summary.encoder_order == 3


def test_resonance_with_the_forcing_is_named():
    def field(x, phase):
        return [x[1], -x[0] - np.cos(phase) * x[0] ** 2]

    with pytest.raises(fl.DataError, match="no autonomous normal form.*harmonic -?1 of the forcing at order 2"):
        fl.from_vector_field(field, [0, 0], forcing_frequency=3.0, order=3)


def test_near_resonance_is_named():
    def field(x, phase):
        return [x[1], -x[0] - 0.005 * x[1] - x[0] ** 3 + 0.3 * np.cos(phase)]

    with pytest.warns(fl.FoliationWarning, match="near resonance.*harmonic -?1 of the forcing at order 2"):
        model = fl.from_vector_field(field, [0, 0], forcing_frequency=3.01, order=7)
    assert model.summary.trusted_amplitude < 0.1


def test_unstable_mode_is_named():
    with pytest.warns(fl.FoliationWarning, match="unstable"):
        model = fl.from_vector_field(lambda x, phase: [x[1], 0.1 * (1 - x[0] ** 2) * x[1] - x[0]], [0, 0], dt=0.5)
    # Averaging gives van der Pol's oscillator the damping ratio -0.05 (1 - amplitude^2 / 4).
    assert model.backbone(0.5).damping_ratio == pytest.approx(-0.05 * (1 - 0.25 / 4), rel=5e-3)


def test_strong_forcing_at_resonance():
    def field(x, phase):
        return [x[1], -0.05 * x[1] - x[0] - x[0] ** 3 + 0.5 * np.cos(phase)]

    model = fl.from_vector_field(field, [0, 0], forcing_frequency=1.0, order=3)
    np.testing.assert_allclose(integrate(field, model.torus(0.0), 2.0, 1.0), model.torus(2.0), atol=1e-8)


def test_harmonics_follow_the_forcing():
    def field(x, phase):
        return [-x[0] + np.cos(13 * phase)]  # a constant on thirteen nodes

    model = fl.from_vector_field(field, [0.0], forcing_frequency=0.1)
    phase = np.linspace(0, 1, 7)
    np.testing.assert_allclose(model.torus(phase)[:, 0], (np.exp(13j * phase) / (1 + 1.3j)).real, atol=1e-12)

    def sparse(x, phase):
        return [-x[0] + 0.2 * x[0] ** 2 + np.cos(5 * phase)]  # leaves the highest harmonics of a basis empty

    model = fl.from_vector_field(sparse, [0.0], forcing_frequency=0.3, order=3)
    np.testing.assert_allclose(integrate(sparse, model.torus(0.0), 2.0, 0.3), model.torus(0.6), atol=1e-9)
    with pytest.warns(fl.FoliationWarning, match="harmonics|tolerance"):
        assert not build("traffic", 0.2, harmonics=2, order=3)[1].summary.converged


@pytest.mark.parametrize(("rates", "limit"), [(TWO, 1e-5), ((*TWO, np.e), 2e-4)])
def test_several_frequencies(rates, limit):
    free = systems.shaw_pierre().field

    def field(x, phase):
        out = free(x, phase[0])
        out[2:] += (0.15 if len(rates) == 2 else 0.08) * np.cos(phase[:2])
        out[2] += 0.1 * np.sin(phase[2:]).sum(0)
        return out

    model = fl.from_vector_field(field, np.zeros(4), dt=0.8, forcing_frequency=rates, order=5)
    now = np.array([0.3, 2.0, 4.0])[: len(rates)]
    later = now + 8 * np.array(rates)
    z = np.array([0.1, 0.05])
    np.testing.assert_allclose(integrate(field, model.torus(now), 8, rates, now), model.torus(later), atol=limit)
    x = model.decode(z, now)
    np.testing.assert_allclose(model.predict(x, 10, now)[-1], integrate(field, x, 8, rates, now), atol=limit)
    x = x + np.array([0.05, -0.05, 0.0, 0.0])
    end = model.encode(integrate(field, x, 0.8, rates, now), now + 0.8 * np.array(rates))
    np.testing.assert_allclose(model.advance(model.encode(x, now), now), end, atol=limit)
    if len(rates) == 2:
        assert model.backbone(0.0).frequency == pytest.approx(model.spectrum.exponents[0].imag)


@pytest.mark.parametrize(("length", "time"), [(1e-6, 1.0), (1e5, 1.0), (1e-6, 1e-7), (1.0, 1e4)])
def test_units_do_not_matter(length, time):
    def field(x, phase):
        return [x[1], -(x[0] + 0.5 * x[0] ** 3 / length**2) / time**2 - 0.02 * x[1] / time]

    plain = fl.from_vector_field(lambda x, phase: [x[1], -x[0] - 0.5 * x[0] ** 3 - 0.02 * x[1]], [0, 0], dt=0.5)
    curve = fl.from_vector_field(field, [0, 0], dt=0.5 * time).backbone(0.3 * length, channel=0)
    assert curve.frequency * time == pytest.approx(plain.backbone(0.3, channel=0).frequency, rel=1e-8)


def test_error_curve_is_the_true_one_and_sets_the_range():
    # The manifold y = x^2 / 3.5 + 2 x^4 / 1.5 is cut after x^3, which leaves the residual 2 x^4.
    model = fl.from_vector_field(lambda x, phase: [-x[0], -5.5 * x[1] + x[0] ** 2 + 2 * x[0] ** 4], [0, 0], order=3)
    errors = model.errors()
    large = errors.amplitude > 0.01
    assert large.sum() > 20
    np.testing.assert_allclose(errors.error[large], 2 * errors.amplitude[large] ** 3, rtol=0.01)
    assert model.summary.trusted_amplitude == pytest.approx(5e-4 ** (1 / 3), rel=0.05)


def test_trusted_range_grows_with_order_and_is_enforced():
    low, high = (build("shaw_pierre", dt=0.8, order=order)[1] for order in (3, 9))
    assert 2 * low.summary.trusted_amplitude < high.summary.trusted_amplitude
    with pytest.warns(fl.FoliationWarning, match="outside the supported range"):
        low.backbone(1.2 * low.summary.trusted_amplitude)


def test_survives_a_file(tmp_path):
    model = fl.from_vector_field(stuart_landau, [0.0, 0.0], dt=2.5)
    model.save(tmp_path / "model.npz")
    for copy in (fl.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert copy.summary == model.summary and "from equations" in repr(copy)
        np.testing.assert_array_equal(copy.errors().error, model.errors().error)
        np.testing.assert_array_equal(copy.backbone(0.3).frequency, model.backbone(0.3).frequency)
