"""The scale of a domain, the precision of its rows, and the rows that MPT would overlook."""

import numpy as np
import pytest
from sampled_loops import box, scalar, unit_box

from mptbridge import ClosedLoop, InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model import frame
from mptbridge.model.domain import overruled_rows
from mptbridge.model.frame import precision_of
from mptbridge.model.partition import Partition
from mptbridge.model.posing import pose

# A region of an explicit MPC law, 1e-5 thick.
SLIVER = """
    -0.09369555273668545 0 0 0 1
    -0.09362261693227919 -0.028086785079683756 -0.13142162461598073 -0.045599517595692994 1.0278042878623135
    0.0936181768170992 0.028085453045129764 0.13834937494817706 0.04800324737832682 -1.0292002166171845
    0.09362261693227919 0.028086785079683756 0.13142162461598073 0.045599517595692994 -1.027603568258702
    -0.09361565926550691 -0.028084697779652074 -0.14411235540911982 -0.04829116743851986 1.0300849154284029
    -0.09361624066931126 -0.028397721107137293 -0.14019583194642699 -0.048643914761852314 1.0296043784757745
    0.09361722593618593 0.028085167780855784 0.14055173464242401 0.048113282783865265 -1.029521750330433
"""


def test_bounded_slivers_are_not_taken_for_unbounded():
    slivers = np.tile(np.array(SLIVER.split(), dtype=float).reshape(7, 5), (5000, 1, 1))
    slivers[:, :, :4] *= np.random.default_rng(0).uniform(0.5, 2, (5000, 1, 4))
    assert frame.fit_frame(Polytopes.uniform(slivers)).scale[0] == pytest.approx(8, rel=0.01)
    with pytest.raises(InputError, match="unbounded in region 11"):
        frame.fit_frame(Polytopes.of([*slivers[:10], slivers[10, :4]], 4))


def test_only_rounded_numbers_show_single_precision():
    double = precision_of(np.array([0.1]))
    assert precision_of(np.array([1, 1234567, 1000000.25])) == double
    assert precision_of(np.array([1, 1234567, float(np.float32(0.1))])) > 1e6 * double


@pytest.mark.parametrize(
    ("loop", "named"),
    [
        *((scalar((-low, 0.15, 0.5, 0)), []) for low in (0.05, 0.03, 0.07, 0.11)),
        (ClosedLoop([box([-1, -3e-10], [1, 1e-9])], [np.eye(2) / 2], [[0, 0]], Ts=1), []),
        (
            ClosedLoop([np.r_[unit_box(2), [[3e-13, 0, 1e-14]]]], [np.eye(2) / 2], [[0, 0]], Ts=1),
            ["row 5 of region 1"],
        ),
    ],
)
def test_only_a_row_that_mpt_would_overlook_is_named(loop, named):
    assert overruled_rows(Partition.of(pose(loop))) == named
