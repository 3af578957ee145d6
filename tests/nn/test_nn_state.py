"""A layer that loads a `state_dict` gives the results of the one that saved it, or says why not."""

import io

import numpy as np
import pytest
import torch

from spbc_xp.nn import BaselineCorrection, SupervisedCorrection
from tests.references import peaks, uneven

X, A = (torch.tensor(values).float() for values in peaks(6, 40))


def through_a_file(module):
    torch.save(module.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("asls", {"peaks": "down"}),
        ("asls", {"breaks": np.array([15])}),
        ("asls", {"positions": uneven(40)[::-1], "breaks": [15], "p": 0.2, "diff_order": 1}),
        ("eilers", {"positions": torch.tensor(uneven(40)).float()}),
        ("snip", {"max_half_window": [3, 5], "decreasing": True}),
        ("spbcn", {"positions": uneven(40), "diff_order": 2}),
    ],
)
def test_settings_that_were_not_given_again_are_restored(method, options):
    kind, inputs = (
        (SupervisedCorrection, (X, A)) if method == "spbcn" else (BaselineCorrection, (X,))
    )
    saved = kind(method, **options)
    expected = saved(*inputs)
    for given in ({}, options):
        outer = torch.nn.ModuleList([kind(method, **given)])
        outer.load_state_dict(state := through_a_file(torch.nn.ModuleList([saved])))
        assert torch.equal(outer[0].eval()(*inputs), expected)
        assert "0.settings" in state


@pytest.mark.parametrize(
    ("method", "options", "named"),
    [
        ("asls", {"peaks": "up"}, "peaks"),
        ("asls", {"breaks": [9]}, "breaks"),
        ("asls", {"positions": uneven(40)}, "positions"),
        ("arpls", {}, "method"),
    ],
)
def test_settings_that_contradict_are_keys_that_do_not_match(method, options, named):
    state = BaselineCorrection("asls", lam=7.0, peaks="down").state_dict()
    layer = BaselineCorrection(method, **options)
    with pytest.raises(RuntimeError, match=f"{named}=.*but this layer has"):
        layer.load_state_dict(state)
    assert layer.load_state_dict(state, strict=False).unexpected_keys
    assert layer.lam.item() == pytest.approx(7)


def test_positions_match_in_any_unit_but_not_on_another_grid():
    state = BaselineCorrection(positions=uneven(40)).state_dict()
    for positions, count in ((1000 + 7 * uneven(40), 0), (uneven(40) ** 2, 1)):
        found = BaselineCorrection(positions=positions).load_state_dict(state, strict=False)
        assert len(found.unexpected_keys) == count


def test_knots_are_bounded():
    with pytest.raises(ValueError, match=r"learn_stiffness is .* at most"):
        BaselineCorrection(learn_stiffness=10**9)
