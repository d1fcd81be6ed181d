"""Waves that were pickled before the solver moved to `profiles` still load, and still follow their parameters."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxevans as je

STORED = pickle.loads(lzma.decompress((Path(__file__).parent / "waves.xz").read_bytes()))


def test_a_front():
    front = pickle.loads(pickle.dumps(pickle.loads(STORED["front"])))
    assert je.wave_profile(front.with_params(a=0.1)).speed == pytest.approx(0.8 / np.sqrt(2), abs=1e-12)


@pytest.mark.slow
def test_the_waves_of_pdes():
    soliton, train, profile = (pickle.loads(STORED[name]) for name in ("soliton", "train", "profile"))
    assert je.wave_profile(soliton.with_params(a=1, speed=2))(0.0) == pytest.approx(6, abs=1e-11)
    assert je.refine(train.with_params(k=0.9), 0.2).value == pytest.approx(0.192897210932, abs=1e-10)  # by Hill
    assert abs(profile(1.0) - je.wave_profile(train)(1.0)) < 1e-11 and profile.frequency == 0
