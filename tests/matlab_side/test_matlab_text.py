"""Text beyond ASCII reads back whole: in Octave, in SciPy and here."""

import numpy as np
from octave_runner import Octave
from scipy.io import loadmat

from mptbridge.bridge.mat.arrays import cell_of
from mptbridge.bridge.mat.matfile import read_variables, write_variables

TEXTS = ["é", "ab€", "Régler.mat", "制御器 ±5 °C", "pump 🚰 2", "plain"]


def test_text_is_not_cut(tmp_path):
    octave = Octave(tmp_path)
    file = octave.folder / "text.mat"
    write_variables(file, {"one": TEXTS[2], "info": {"lines": cell_of(TEXTS), "none": ""}, "last": np.eye(2)})
    printed = octave.run(r"s = load('text.mat'); printf('%s\n', s.one, s.info.lines{:}, mat2str(s.last));")
    assert printed.splitlines() == [TEXTS[2], *TEXTS, "[1 0;0 1]"]
    assert loadmat(file, simplify_cells=True)["info"]["lines"].tolist() == TEXTS
    assert read_variables(file)["info"].get("lines") == TEXTS
