"""The compressed encoder: its kernels against dense tensors, and its fit against a system with a known answer."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import foliations as fl
from foliations._algebra.basis import Basis
from foliations._algebra.encoder import Sum
from foliations._algebra.monomials import Monomials
from foliations._algebra.polynomial import Polynomial
from foliations._algebra.tucker import Tucker, forest
from foliations._exceptions import TooLargeError
from foliations._methods.foliation.compressed_start import decompose
from foliations._records import prepared
from foliations._threads import limited

FOREIGN = np.array([0, 3, 4])
BASIS = Basis.build(1, 1)
DT = 0.8
DECAY = 0.02
FREQUENCY = 0.7
HARDENING = 0.05


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """These problems are small, so on a busy machine threads only wait for each other."""
    with limited(1):
        yield


def random_tensors(rng, basis=BASIS, variables=5, degrees=(2, 3, 5), outputs=2):
    cores = []
    functions = basis.size
    for node in forest(degrees):
        leg = (functions, len(FOREIGN), variables)[min(node.legs[0], 2)]
        below = [len(cores[k]) for k in node.children] or [leg, 1]
        rank = outputs if node.root else min(rng.integers(2, 5), below[0] * below[1])
        cores.append(0.5 * rng.standard_normal((rank, *below)))
    return Tucker(variables, FOREIGN, basis, rng.uniform(0.5, 1, functions), degrees, tuple(cores))


def dense_tensors(tensors):
    """Each degree's full tensor, as (outputs, all legs flattened)."""
    frames = []
    for node, core in zip(tensors.nodes, tensors.cores, strict=True):
        below = np.kron(*(frames[k] for k in node.children)) if node.children else np.eye(core.shape[1])
        frames.append(core.reshape(len(core), -1) @ below)
    return [frame for node, frame in zip(tensors.nodes, frames, strict=True) if node.root]


def naive(tensors, x, values):
    total = 0.0
    for degree, tensor in zip(tensors.degrees, dense_tensors(tensors), strict=True):
        product = values * tensors.emphasis
        for leg in [x[:, tensors.foreign]] + [x] * (degree - 1):
            product = (product[:, :, None] * leg[:, None]).reshape(len(x), -1)
        total = total + product @ tensor.T
    return total


def by_core(tensors, k, x, values):
    """The derivative (samples, outputs, entries) by one core, in which the tensor is affine."""

    def with_core(core):
        return naive(replace(tensors, cores=(*tensors.cores[:k], core, *tensors.cores[k + 1 :])), x, values)

    core = tensors.cores[k]
    return np.stack([with_core(unit.reshape(core.shape)) - with_core(0 * core) for unit in np.eye(core.size)], -1)


def points(rng, count):
    return rng.standard_normal((count, 5)), rng.standard_normal((count, 3))


@pytest.mark.parametrize("count", [1, 64, 600])
def test_values_and_jacobian_match_the_dense_tensors(count):
    rng = np.random.default_rng(count)
    tensors = random_tensors(rng)
    (x, values) = points(rng, count)
    np.testing.assert_allclose(tensors(x, values), naive(tensors, x, values), atol=1e-10)
    slopes = np.stack([naive(tensors, x + 1e-30j * unit, values).imag * 1e30 for unit in np.eye(5)], -1)
    np.testing.assert_allclose(tensors.jacobian(x, values), slopes, atol=1e-10)


def test_derivatives_and_normal_matrices_of_every_core():
    rng = np.random.default_rng(0)
    tensors = random_tensors(rng, degrees=(2, 3))
    (x, values) = points(rng, 300)
    cotangent = rng.standard_normal((300, 2))
    mix = rng.standard_normal((300, 2, 3))
    change = [rng.standard_normal(core.shape) for core in tensors.cores]
    gradients = np.split(tensors.across(x, values, cotangent), np.cumsum([core.size for core in tensors.cores]))
    grams = tensors.blocks(x, values, mix)
    step = np.concatenate([part.ravel() for part in change])
    tangent = 0.0
    for k, direction in enumerate(change):
        slope = by_core(tensors, k, x, values)
        tangent = tangent + slope @ direction.ravel()
        np.testing.assert_allclose(gradients[k].ravel(), np.einsum("so,soc->c", cotangent, slope), atol=1e-9)
        rows = mix[..., :2] @ slope
        rows[:-1] += mix[:-1, :, 2:] * slope[1:]
        np.testing.assert_allclose(grams[k], np.einsum("soc,sod->cd", rows, rows), atol=1e-8)
    np.testing.assert_allclose(tensors.along(x, values, step), tangent, atol=1e-10)


def test_results_do_not_depend_on_the_threads():
    rng = np.random.default_rng(1)
    tensors = random_tensors(rng)
    (x, values) = points(rng, 20_000)
    mix = rng.standard_normal((len(x), 2, 3))
    results = []
    for threads in (1, 2):
        with limited(threads):
            u = tensors(x, values)
            results.append([u, tensors.across(x, values, u), *tensors.blocks(x, values, mix)])
    for one, two in zip(*results, strict=True):
        np.testing.assert_array_equal(one, two)


def assert_orthonormal(tensors):
    for node, core in zip(tensors.nodes, tensors.cores, strict=True):
        if not node.root:
            np.testing.assert_allclose(np.einsum("kij,lij->kl", core, core), np.eye(len(core)), atol=1e-12)


def test_orthonormal_cores_keep_the_tensors():
    rng = np.random.default_rng(2)
    raw = random_tensors(rng, degrees=(4,))
    tensors = raw.orthonormal()
    assert_orthonormal(tensors)
    np.testing.assert_allclose(dense_tensors(tensors), dense_tensors(raw), atol=1e-12)


def test_decomposition_at_full_rank_is_exact():
    rng = np.random.default_rng(4)
    basis = Basis.build(1, 1)
    monomials = Monomials.dense(5, 4)
    wanted = (monomials.degree > 1) & monomials.powers[:, FOREIGN].any(1)
    polynomial = Polynomial(monomials, basis, rng.standard_normal((2, 3, len(monomials))))
    tensors = decompose(polynomial, FOREIGN, (2, 3, 4), np.array([1, 0.5, 0.5]), rng.uniform(0.2, 1, 5), 30)
    x, values = points(rng, 20)
    expected = replace(polynomial, coefficients=polynomial.coefficients * wanted)(x, values)
    np.testing.assert_allclose(naive(tensors, x, values), expected, atol=1e-8)


def test_fixing_a_parameter_and_expanding_keep_the_function():
    rng = np.random.default_rng(5)
    basis = Basis.build(1, 1, (2,))
    linear = Polynomial(Monomials.dense(5, 1), basis, rng.standard_normal((2, basis.size, 6)))
    encoder = Sum(linear, random_tensors(rng, basis))
    x = rng.standard_normal((30, 5))
    theta = np.column_stack([rng.uniform(0, 6, 30), np.full(30, 0.3)])
    expected = linear(x, basis(theta)) + naive(encoder.terms, x, basis(theta))
    fixed = encoder.at(np.array([0.3]))
    np.testing.assert_allclose(fixed(x, fixed.basis(theta[:, :1])), expected, atol=1e-10)
    np.testing.assert_allclose(encoder.expanded()(x, basis(theta)), expected, atol=1e-10)
    with pytest.raises(TooLargeError, match="monomials"):
        Sum(linear, random_tensors(rng, basis, degrees=(20,))).expanded()


def test_cores_that_do_not_fit_their_tree_are_refused():
    tensors = random_tensors(np.random.default_rng(6))
    for damage in ({"cores": tensors.cores[1:]}, {"cores": tensors.cores[::-1]}, {"foreign": FOREIGN + 1}):
        with pytest.raises(ValueError, match="do not match"):
            replace(tensors, **damage)


def bent(modes, runs, seed, forcing=0.0, noise=0.0):
    """Uncoupled oscillators, the slowest hardening, seen through a cubic shear along one direction.

    The shear is the identity on the slowest mode's plane, so the backbone there is that of the oscillator.
    """
    rng = np.random.default_rng(seed)
    times = DT * np.arange(31)[:, None]
    count = np.arange(modes)
    start = 0.2 * (rng.standard_normal((runs, 1, modes)) + 1j * rng.standard_normal((runs, 1, modes)))
    z = start * np.exp((-DECAY * (1 + 0.3 * count) + 1j * (FREQUENCY + 0.29 * count)) * times)
    z[..., :1] *= np.exp(1j * HARDENING * abs(start[..., :1]) ** 2 * -np.expm1(-2 * DECAY * times) / (2 * DECAY))
    y = np.stack([z.real, z.imag], -1).reshape(runs, len(times), -1)
    across = np.r_[0, 0, np.cos(np.arange(2 * modes - 2))] / np.sqrt(modes - 1)
    phase = rng.uniform(0, 2 * np.pi, runs)
    angle = phase[:, None] + 0.45 * times.T
    y[..., 0] += 0.5 * (1 + forcing * np.cos(angle)) * (y @ across) ** 3 + forcing * np.sin(angle)
    y += noise * rng.standard_normal(y.shape)
    return fl.Trajectories(y, DT, **({"forcing_frequency": 0.45, "phase": phase} if forcing else {}))


def assert_backbone(model, tolerance):
    amplitude = np.array([0.1, 0.3])
    np.testing.assert_allclose(model.backbone(amplitude).frequency, FREQUENCY + HARDENING * amplitude**2, tolerance)


@pytest.fixture(scope="module")
def forced():
    return fl.identify(bent(3, 150, 0, 0.3), order=3, harmonics=1, encoder="compressed")


def test_a_forced_fit_finds_the_backbone(forced):
    assert (forced.summary.encoder, forced.summary.encoder_order, forced.summary.converged) == ("compressed", 3, True)
    assert forced.errors(bent(3, 20, 1, 0.3)).mean < 1e-4
    assert_backbone(forced, 2e-4)


def test_decode_save_load_and_pickle(forced, tmp_path):
    z = np.array([[0.1, -0.2], [0.3, 0.1]])
    phase = np.array([0.4, 2.0])
    x = forced.decode(z, phase)
    np.testing.assert_allclose(forced.encode(x, phase), z, atol=1e-8)
    forced.save(tmp_path / "model.npz")
    for copy in (fl.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(forced))):
        assert copy.summary == forced.summary
        np.testing.assert_array_equal(copy.encode(x + 0.1, phase), forced.encode(x + 0.1, phase))


def test_the_trajectory_loss_sees_through_noise():
    model = fl.identify(bent(3, 150, 2, noise=0.003), order=3, encoder="compressed", loss="trajectory")
    assert (model.summary.encoder, model.summary.loss) == ("compressed", "trajectory")
    assert_backbone(model, 1e-3)


def test_a_stopped_fit_resumes_from_its_checkpoint(tmp_path):
    data = bent(3, 60, 5)
    options = {"encoder": "compressed", "checkpoint": tmp_path / "fit.npz"}
    with pytest.warns(fl.FoliationWarning, match="stopped"):
        stopped = fl.identify(data, callback=lambda step: "compressed" in step.stage, **options)
    assert (stopped.summary.encoder, stopped.summary.converged) == ("compressed", False)
    steps = []
    resumed = fl.identify(data, callback=steps.append, **options)
    assert steps and all("compressed" in step.stage for step in steps)
    assert resumed.summary == fl.identify(data, encoder="compressed").summary
    assert fl.identify(data, callback=lambda step: pytest.fail("a stage ran again"), **options).summary.converged


def test_bands_hold_the_truth():
    model = fl.identify(bent(3, 150, 2, noise=0.003), order=3, encoder="compressed", uncertainty=True)
    amplitude = np.array([0.1, 0.3])
    shift = HARDENING * amplitude**2 * -np.expm1(-2 * DECAY * DT) / (2 * DECAY * DT)  # over one step
    low, high = model.backbone(amplitude, confidence=0.99).frequency_band - FREQUENCY - shift
    assert model.summary.encoder == "compressed" and (low < 0).all() and (high > 0).all() and (high - low < 3e-3).all()


def test_data_beyond_the_sample_and_a_client(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(prepared, "SAMPLE_PAIRS", 4000)
    data = bent(3, 300, 7)
    stages = []
    options = {"order": 3, "encoder": "compressed"}
    alone = fl.identify(data, callback=lambda step: stages.append(step.stage), **options)
    assert alone.summary.encoder == "compressed" and "all data" in stages
    assert_backbone(alone, 2e-4)
    with distributed.Client(processes=False, dashboard_address=None) as client:
        shared = fl.identify(data, client=client, **options)
    np.testing.assert_array_equal(shared.encode(data.run(0)[0]), alone.encode(data.run(0)[0]))
