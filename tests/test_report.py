"""The report is self-contained and complete, and names in it stay text."""

import base64
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import foliations as fl
from foliations._cli import main
from foliations._model.recorded import as_fitted
from foliations._report.pictures import counted

NAME = r"<script>$\oops{$</script> 位置 &amp;"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.links = []
        self.text = ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_report(tmp_path, capsys):
    data = fl.systems.simulate(fl.systems.shaw_pierre(), starts=[[0.5, 0.5, 0, 0]], steps=400, dt=0.5, noise=1e-4)
    path = tmp_path / "a&amp;b.csv"
    report = tmp_path / "r.html"
    rows = np.c_[0.5 * np.arange(401), data.run(0)[0][:, 0]]
    np.savetxt(path, rows, delimiter=",", header=f"time (ms),{NAME}", comments="", encoding="utf-8")
    arguments = ["fit", path, "-o", tmp_path / "m.npz", "--report", report, "--order", 3, "--confidence", 0.9]
    arguments += ["--threads", 1]
    assert main(list(map(str, arguments))) == 0
    page = Page(report)
    model = fl.load(tmp_path / "m.npz")

    assert "script" not in page.tags and "位置 &amp;" in page.text and path.name in page.text
    assert len(page.links) == 8 and all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    pictures = [ElementTree.fromstring(base64.b64decode(link.split(",")[1])) for link in page.links]
    assert NAME in "".join(pictures[0].itertext())

    warned = [line.split("warning: ", 1)[1] for line in capsys.readouterr().err.splitlines() if "warning: " in line]
    assert "radians per ms" in warned[0] and all(text in page.text for text in warned)
    assert not any("Glyph" in text for text in warned)
    assert repr(model.normal_form) in page.text and "90% confidence" in page.text
    assert f"{model.backbone(channel=0).hertz[-1]:.7g} ±" in page.text


def test_a_mode_without_a_backbone_still_gets_a_report(tmp_path):
    system = fl.systems.System(lambda x, _: np.array([-0.2 * x[0] - 0.1 * x[0] ** 3, -0.9 * x[1]]), np.zeros(2))
    data = fl.systems.simulate(system, runs=30, steps=20, dt=0.5)
    np.save(tmp_path / "a.npy", [data.run(k)[0] for k in range(30)])
    assert (
        main(
            [
                "fit",
                str(tmp_path / "a.npy"),
                "--dt",
                "0.5",
                "--order",
                "3",
                "--threads",
                "1",
                "--report",
                str(tmp_path / "r.html"),
            ]
        )
        == 0
    )
    page = Page(tmp_path / "r.html")
    assert "no backbone for mode 0" in page.text and "dr0/dt = -0." in page.text and len(page.links) == 7


def test_counted_cycles_follow_the_true_law():
    data = fl.systems.hammer_test()
    model = fl.identify(data)
    cycles = counted(model, as_fitted(model._record, data._data).data, model.backbone(channel=1), slice(1, 2))
    large = cycles.amplitude > 30
    assert large.sum() > 5
    expected = model.backbone(cycles.amplitude[large].clip(0, 115), channel=1)
    np.testing.assert_allclose(cycles.hertz[large], expected.hertz, rtol=5e-4)
    np.testing.assert_allclose(cycles.decay_rate[large], expected.decay_rate, rtol=0.05)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_in_a_browser(tmp_path):
    """A narrow frame and a wide one hold the page, and a script beside them measures what the browser drew."""
    assert main(["demo", "hammer", "-q", "--report", str(tmp_path / "r.html")]) == 0
    script = """const f = this, d = f.contentDocument, images = [...d.images];
    document.title += [images.length, images.every(i => i.naturalWidth > 0), d.documentElement.scrollWidth <= f.width,
        d.querySelector('.modes').getBoundingClientRect().bottom < 500, d.querySelectorAll('.sound').length] + ';'"""
    frames = (f'<iframe src="r.html" width="{width}" onload="{script}"></iframe>' for width in (500, 1200))
    (tmp_path / "frame.html").write_text("".join(frames))
    flags = "headless disable-gpu no-first-run disable-background-networking disable-component-update disable-sync "
    flags += "allow-file-access-from-files dump-dom" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run([*command, (tmp_path / "frame.html").as_uri()], capture_output=True, text=True, timeout=90)
    assert re.findall("<title>(.*)</title>", done.stdout) == ["16,true,true,true,3;" * 2]
