"""WAV files, through SciPy."""

import io
import re
import struct
import warnings

from .._exceptions import DataError
from .binary import parsing
from .table import Table


def read_wav(path: str) -> list[Table]:
    """Whole numbers become shares of full scale."""
    from scipy.io import wavfile

    with (
        parsing(path, "a WAV file of plain samples"),
        warnings.catch_warnings(action="ignore"),
        open(path, "rb") as file,
    ):
        raw = bytearray(file.read())
        note = _mend_sizes(raw)
        rate, samples = wavfile.read(io.BytesIO(raw))
    if len(samples) < 2:
        raise DataError(f"{path} holds no samples. Record it again.")
    half = 2.0 ** (8 * samples.itemsize - 1) if samples.dtype.kind in "iu" else 1.0
    values = (samples / half - (samples.dtype.kind == "u")).reshape(len(samples), -1)
    notes = (f"{path} {note} The {len(values)} samples that it holds were read.",) * bool(note)
    return [Table(path, values, signals_only=True, step=1 / rate, step_unit="s", notes=notes)]


def _mend_sizes(raw: bytearray) -> str:
    """A recorder writes the sizes last, so one that was stopped leaves them wrong. Returns how they were."""
    order = ">" if raw[:4] == b"RIFX" else "<"
    chunks = dict[bytes, int]()
    place = 12
    while b"data" not in chunks:
        name, size = struct.unpack_from(f"{order}4sI", raw, place)
        chunks[name] = place + 8
        place += 8 + size + size % 2
    first = chunks[b"data"]
    wide = chunks.get(b"ds64")
    form, whole_at, size_at = (f"{order}I", 4, first - 4) if wide is None else ("<Q", wide, wide + 8)
    (size,) = struct.unpack_from(form, raw, size_at)
    held = len(raw) - first
    frame = struct.unpack_from(f"{order}H", raw, chunks[b"fmt "] + 12)[0]
    note = ""
    if size > held:
        note = "is cut short, and ends before its header says."
    elif not size and held and not re.match(rb"LIST|JUNK|id3 |ID3 |cue |bext|fact", raw[first : first + 4]):
        note = "states no length, as when a recording is not closed."
    size = (held if note else size) // frame * frame
    del raw[first + size :]
    struct.pack_into(form, raw, whole_at, len(raw) - 8)
    struct.pack_into(form, raw, size_at, size)
    return note
