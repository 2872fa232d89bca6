"""Universal files, as pyuff writes them and as the specification allows them."""

import re
import warnings

import numpy as np
import pytest
import pyuff
from hypothesis import given
from hypothesis import strategies as st
from logged import COUNT, DT, TIME, X, assert_reads

import foliations as fl

USUAL = dict(type=58, func_type=1, rsp_node=1, rsp_dir=3, ref_node=0, ref_dir=0, x=TIME, abscissa_spacing=1)
USUAL |= dict(abscissa_spec_data_type=17, ordinate_spec_data_type=12, orddenom_spec_data_type=0)


def record(values, **facts):
    return USUAL | {"data": values.copy()} | facts


def written(path, *sets, double=True):
    path.unlink(missing_ok=True)  # in its mode "overwrite", pyuff 2.5 keeps only the last binary set
    with warnings.catch_warnings(action="ignore"):
        pyuff.UFF(str(path)).write_sets(list(sets), mode="add", force_double=double)
    return path


def with_body(path, body, first="    58", **facts):
    """One record whose header is pyuff's."""
    lines = written(path, record(X[:, 0], **facts)).read_bytes().splitlines(True)
    path.write_bytes(b"".join([lines[0], first.encode() + b"\n", *lines[2:13], body, b"    -1\n"]))
    return path


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("even", [0, 1])
def test_every_form_of_values(tmp_path, binary, double, even):
    facts = dict(binary=binary, abscissa_spacing=even, rsp_dir=-3, ord_data_type=4 if double else 2)
    sets = [record(X[:, k], rsp_node=k + 7, **facts) for k in (0, 1, 0, 1)]
    path = written(tmp_path / "a", *sets, sets[0] | dict(func_type=9), double=double)
    assert_reads(path, [X[:, :2]] * 2, ("7-Z", "8-Z"), "1 functions are no time records")


@pytest.mark.parametrize("order", "<>")
def test_binary_times_are_single_beside_double_values(tmp_path, order):
    body = np.rec.fromarrays([TIME, X[:, 0]], f"{order}f4,{order}f8").tobytes()
    first = f"    58b{' <>'.index(order):6}{2:6}{11:12}{len(body):12}"
    assert_reads(with_body(tmp_path / "a", body, first, abscissa_spacing=0), X[:, 0])


def test_an_opening_tag_written_twice(tmp_path):
    path = written(tmp_path / "a", record(X[:, 0], binary=1))
    path.write_bytes(b"    -1\n" + path.read_bytes())
    assert_reads(path, X[:, 0])


def test_cells_that_touch_and_a_padded_last_line(tmp_path):
    cells = [f"{value: .13E}".replace("E", "D") for value in [*X[:, 0], 0.0, 0.0]]
    body = "".join("".join(cells[k : k + 3]) + "\r\n" for k in range(0, len(cells), 3))
    assert_reads(with_body(tmp_path / "a", body.encode()), X[:, 0])
    assert_reads(with_body(tmp_path / "b", 2 * body.encode()), X[:, 0], says="states 400 points and holds 804")
    assert_reads(with_body(tmp_path / "c", body[:620].encode()), X[:30, 0], says="states 400 points and holds 30")


def test_times_of_six_digits_in_a_long_record(tmp_path):
    time = 100 + np.arange(COUNT) / 2560
    path = written(tmp_path / "a", record(X[:, 0], x=time, abscissa_spacing=0))
    assert fl.read(path).dt == pytest.approx(1 / 2560, rel=2e-3)
    with pytest.raises(fl.DataError, match="unevenly"):
        fl.read(written(tmp_path / "b", record(X[:, 0], x=TIME**2, abscissa_spacing=0)))


def test_the_unit_of_the_axis(tmp_path):
    assert_reads(written(tmp_path / "a", record(X[:, 0], x=1e3 * TIME, abscissa_axis_units_lab="msec")), X[:, 0])
    for unit, cause in (("Hz", "is a frequency"), ("revs", "no known unit")):
        path = written(tmp_path / "b", record(X[:, 0], abscissa_spec_data_type=0, abscissa_axis_units_lab=unit))
        with pytest.raises(fl.DataError, match=cause):
            fl.read(path)
        assert_reads(path, X[:, 0], dt=DT)


@pytest.mark.parametrize(("length", "unit"), [(1e3, "mm/s2"), (1 / 0.0254, "in/s2"), (7.0, "m/s2")])
def test_data_set_164_gives_the_unit(tmp_path, length, unit):
    system = dict(type=164, units_code=9, length=length, force=1.0, temp=1.0, temp_offset=0.0)
    scaled = written(tmp_path / "a", system, record(length * X[:, 0]))
    plain = written(tmp_path / "b", record(X[:, 0], ordinate_axis_units_lab="m/s@"))
    plain.write_bytes(plain.read_bytes().replace(b"@", "²".encode("latin-1")))
    assert fl.read(scaled)._data.units == (unit,)
    assert_reads([plain, scaled], [X[:, 0]] * 2)


@pytest.mark.parametrize("field", ["id1", "rsp_ent_name", "ordinate_axis_lab"])
@pytest.mark.parametrize("node", [0, 1])
def test_descriptions_stand_in_for_points(tmp_path, field, node):
    def described(*names):
        sets = (record(x, rsp_node=node, rsp_dir=0, **{field: name}) for x, name in zip(X.T, names, strict=True))
        return written(tmp_path / "a", *sets)

    assert_reads(described("root", "mid", "tip"), X, ("root", "mid", "tip"))
    assert_reads(described("Ch 1", "Ch 2", "Ch 3"), X)
    assert_reads(described("hit 1", "hit 2", "hit 3"), list(X.T))


def test_records_that_say_nothing(tmp_path):
    path = written(tmp_path / "a", *(record(x, rsp_node=0, rsp_dir=0) for x in X.T))
    assert_reads(path, X, says="`run=True`")
    assert_reads(path, list(X.T), run=True)
    assert_reads(written(tmp_path / "b", *map(record, X.T)), X, ("1+Z", "1+Z #2", "1+Z #3"), run=False)


def test_points_that_repeat(tmp_path):
    def at(*nodes):
        return written(tmp_path / "a", *(record((k + 1) * X[:, 0], rsp_node=node) for k, node in enumerate(nodes)))

    assert_reads(at(1, 2, 1), X[:, :1] * [1, 2, 3], ("1+Z", "2+Z", "1+Z #2"), "simultaneous")
    assert_reads(at(1, 1, 2, 2), [X[:, :1] * [1, 3], X[:, :1] * [2, 4]])
    sets = (record(x, ordinate_spec_data_type=0, ordinate_axis_units_lab=u) for x, u in zip(X.T, "gN", strict=False))
    assert_reads(written(tmp_path / "b", *sets), X[:, :2], ("1+Z", "1+Z (N)"))


def test_a_roving_hammer(tmp_path):
    sets = []
    for point in (1, 2, 3):
        sets += [record(X[:, 0], rsp_node=point, ordinate_spec_data_type=13), record(point * X[:, 1], ref_node=point)]
    path = written(tmp_path / "a", *sets)
    assert_reads(path, [X[:, :2] * [1, point] for point in (1, 2, 3)], ("force", "1+Z"))
    with pytest.raises(fl.DataError, match="another point in each run.*Leave `inputs` out"):
        fl.read(path, inputs="force")


@given(st.integers(0, 1), st.floats(0.0, 1.0))
def test_a_file_cut_anywhere_gives_only_true_samples(tmp_path_factory, binary, share):
    path = tmp_path_factory.mktemp("cut") / "a"
    whole = written(path, *(record(x, rsp_node=k + 1, binary=binary) for k, x in enumerate(X.T))).read_bytes()
    path.write_bytes(kept := whole[: 100 + int(share * (len(whole) - 110))])
    with warnings.catch_warnings(record=True, action="always") as heard:
        try:
            x = fl.read(path).run(0)[0]
        except fl.DataError as error:
            assert "cut short" in str(error) and share < 0.1
            return
    np.testing.assert_allclose(x, X[: len(x), : x.shape[1]], atol=1e-9)
    between_sets = len(re.findall(rb"    -1", kept)) % 2 == 0
    assert between_sets or any("cut short" in str(w.message) for w in heard)
    assert share < 0.9 or x.shape[1] == 3
