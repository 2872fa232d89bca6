"""The report is self-contained and complete, and names in it stay text."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np

import foliations as fl
from foliations._cli import main

NAME = r"<script>$\oops{$</script> 位置 &amp;"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_report(tmp_path, capsys):
    data = fl.systems.simulate(fl.systems.shaw_pierre(), starts=[[0.5, 0.5, 0, 0]], steps=400, dt=0.5, noise=1e-4)
    path, report = tmp_path / "a&amp;b.csv", tmp_path / "r.html"
    rows = np.c_[0.5 * np.arange(401), data.run(0)[0][:, 0]]
    np.savetxt(path, rows, delimiter=",", header=f"time (ms),{NAME}", comments="", encoding="utf-8")
    arguments = ["fit", path, "-o", tmp_path / "m.npz", "--report", report, "--order", 3, "--confidence", 0.9]
    arguments += ["--threads", 1]
    assert main(list(map(str, arguments))) == 0
    page, model = Page(report), fl.load(tmp_path / "m.npz")

    assert "script" not in page.tags and "位置 &amp;" in page.text and path.name in page.text
    assert len(page.links) == 6 and all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    pictures = [ElementTree.fromstring(base64.b64decode(link.split(",")[1])) for link in page.links]
    assert NAME in "".join(pictures[-1].itertext())

    warned = [line.split("warning: ", 1)[1] for line in capsys.readouterr().err.splitlines() if "warning: " in line]
    assert "radians per ms" in warned[0] and all(text in page.text for text in warned)
    assert not any("Glyph" in text for text in warned)
    assert repr(model.normal_form) in page.text and "90% confidence" in page.text
    assert f"{model.backbone(channel=0).frequency[-1]:.7g} ±" in page.text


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
    assert "has no backbone" in page.text and "dr0/dt = -0." in page.text and len(page.links) == 6
