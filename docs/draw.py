"""Redraw the pictures in docs/figures, by running the code that stands above each in its page."""

import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent


def main() -> None:
    matplotlib.use("Agg")
    matplotlib.rcParams["figure.constrained_layout.use"] = True
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for page in sorted(DOCS.glob("*.md")):
            code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
            if "savefig" in code:
                exec(compile(code, page.name, "exec"), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "figures")


if __name__ == "__main__":
    main()
