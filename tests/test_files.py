"""Saving, loading and pickling."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import truth
from saved_answers import SAVED, answers

import foliations as fl
from foliations._model.schema import KINDS


def test_round_trips_are_exact(forced_model, tmp_path):
    forced_model.save(tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"]
    for other in (fl.load(tmp_path / "model"), pickle.loads(pickle.dumps(forced_model))):
        assert repr(other) == repr(forced_model)
        np.testing.assert_allclose(
            other.predict([0.3, 0, 0, 0], 9, 1.0), forced_model.predict([0.3, 0, 0, 0], 9, 1.0), rtol=1e-12
        )


@pytest.mark.filterwarnings("ignore::foliations.FoliationWarning")
@pytest.mark.parametrize("name", ["forced", "compressed", "equations", "parameter", "sensor"])
def test_files_of_format_one_open_whole(name):
    model = fl.load(SAVED / f"format1_{name}.npz")
    if name == "sensor":
        amplitudes, frequency = truth.duffing_backbone(np.array([0.3, 0.6]))
        curve = model.backbone(amplitudes, channel=0, confidence=0.95)
        np.testing.assert_allclose(curve.frequency_band, [frequency, frequency], rtol=1e-3)
    else:
        expected = truth.FREE if name == "compressed" else truth.FORCED
        truth.assert_backbone(model.at(0.25) if name == "parameter" else model, expected, 1e-3, 0.02)


@pytest.mark.filterwarnings("ignore::foliations.FoliationWarning")
@pytest.mark.parametrize("path", sorted(SAVED.glob("format*.npz")), ids=lambda path: path.stem)
def test_saved_files_answer_as_their_release_did(path, tmp_path):
    fl.load(path).save(tmp_path / "again.npz")
    with np.load(SAVED / f"answers{path.stem[6]}.npz") as archive:
        expected = {key.split(".")[1]: archive[key] for key in archive if key.startswith(f"{path.stem}.")}
    for found in (answers(fl.load(path)), answers(fl.load(tmp_path / "again.npz"))):
        assert found.keys() == expected.keys() and found.pop("text").tolist() == expected["text"].tolist()
        for key, value in found.items():
            np.testing.assert_allclose(value, expected[key], 1e-6, 1e-8 * np.abs(value).max(), err_msg=key)


def test_an_old_checkpoint_is_not_resumed_or_overwritten(free_data, tmp_path):
    before = (SAVED / "format1_checkpoint.npz").read_bytes()
    (tmp_path / "fit.npz").write_bytes(before)
    with pytest.raises(fl.DataError, match="this release"):
        fl.identify(free_data, order=3, checkpoint=tmp_path / "fit.npz")
    assert (tmp_path / "fit.npz").read_bytes() == before


def test_the_manual_names_every_kind_and_key_of_the_format():
    page = (Path(__file__).parents[1] / "docs" / "model-file.md").read_text("utf-8")
    for name, kind in KINDS.items():
        (row,) = [line for line in page.split("## Kinds")[1].splitlines() if line.startswith(f"| `{name}` |")]
        assert [key for key in kind.attributes if f"`{key}`" not in row] == []


def test_damage_is_never_silent(free_model, tmp_path):
    path = tmp_path / "model.npz"
    free_model.save(path)
    good = path.read_bytes()
    rng = np.random.default_rng(0)
    refused = 0
    flipped = [good[:k] + bytes([good[k] ^ 0xFF]) + good[k + 1 :] for k in rng.integers(0, len(good), 150)]
    for content in [b"", b"time,x\n", good[: len(good) // 2], *flipped]:
        path.write_bytes(content)
        try:
            np.testing.assert_array_equal(fl.load(path).encode([0.1, 0.2, 0, 0]), free_model.encode([0.1, 0.2, 0, 0]))
        except fl.ModelFileError as error:
            refused += "damaged" in str(error)
    assert refused > 100


def test_foreign_newer_and_inconsistent_files(free_model, tmp_path):
    path = tmp_path / "model.npz"
    free_model.save(path)
    arrays = dict(np.load(path, allow_pickle=False))
    largest = max((name for name in arrays if arrays[name].ndim == 3), key=lambda name: arrays[name].size)

    def text(old, new):
        return np.frombuffer(arrays["model"].tobytes().replace(old.encode(), new.encode()), np.uint8)

    for content, message in [
        ({"x": np.zeros(3)}, "not a foliations model"),
        (arrays | {"format_version": 99}, "version 99, from a newer release"),
        (arrays | {"model": text('"windowed"', '"hologram"')}, "'hologram', from a newer release"),
        (arrays | {largest: arrays[largest][:1]}, "do not fit together"),
        (arrays | {largest: np.array([None])}, "damaged"),
    ]:
        np.savez(path, **content)
        with pytest.raises(fl.ModelFileError, match=message):
            fl.load(path)


def test_a_failed_save_keeps_the_old_file(free_model, tmp_path, monkeypatch):
    def interrupted(file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "model.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", interrupted)
    with pytest.raises(KeyboardInterrupt):
        free_model.save(tmp_path / "model.npz")
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {"model.npz": b"old"}
