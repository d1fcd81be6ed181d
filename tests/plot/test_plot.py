import dataclasses
import subprocess
import sys

import numpy as np
import problems
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxevans as je
from jaxevans.continuation.neutral import NeutralCurve
from jaxevans.continuation.track import Track
from jaxevans.spectrum.maps import EvansMap

ROOT = 0.3 + 0.2j


@pytest.fixture
def ax():
    return FigureCanvasAgg(Figure()).figure.subplots()


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_xydata()


def colour_at(ax, point):
    ax.figure.canvas.draw()
    column, row = ax.transData.transform(point).astype(int)
    return np.asarray(ax.figure.canvas.buffer_rgba())[::-1][row, column, :3].astype(int)


def linear_map(log_factor=0.0):
    """D = λ - ROOT, times a positive factor, with one point undefined."""
    lams = np.linspace(-1, 1, 80) + 1j * np.linspace(-0.5, 0.5, 60)[:, None]
    logs = np.log(lams - ROOT) + log_factor
    logs[0, 0] = np.nan
    return EvansMap(lams, logs, lams.size)


@pytest.mark.slow
def test_matplotlib_is_imported_only_to_draw():
    code = "import sys, jaxevans as je; je.plot.spectrum; assert 'matplotlib' not in sys.modules; "
    code += "assert je.plot.winding([1, 2]).lines"
    subprocess.run([sys.executable, "-c", "import os; os.environ['MPLBACKEND'] = 'agg'; " + code], check=True)


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxevans\[plot\]"):
        je.plot.winding([1, 2])


def test_spectrum(ax):
    found = je.eigenvalues(problems.well(), je.Rectangle(-10 - 1j, -0.5 + 1j))
    assert je.plot.spectrum(found, ax=ax) is ax
    np.testing.assert_allclose(line(ax, "eigenvalues"), [[-9, 0], [-4, 0], [-1, 0]], atol=1e-9)
    essential = line(ax, "essential spectrum")  # [0, ∞)
    assert np.nanmin(essential[:, 0]) > -1e-9 and np.nanmax(abs(essential[:, 1])) < 1e-9
    assert -12 < ax.get_xlim()[0] < -10 and ax.get_xlim()[1] < 2

    ax.clear()
    marked = dataclasses.replace(found, resonances=np.array([False, False, True]), multiplicities=np.array([1, 2, 1]))
    je.plot.spectrum(marked, essential=False, ax=ax)
    np.testing.assert_allclose(line(ax, "resonances"), [[-1, 0]], atol=1e-9)
    assert [text.get_text() for text in ax.texts] == ["×2"] and len(ax.lines) == 2


def test_eigenfunction_leaves_out_the_tails(ax):
    mode = je.eigenfunction(problems.well(), -16)
    (drawn,) = je.plot.eigenfunction(mode, ax=ax).lines
    x, y = drawn.get_data()
    np.testing.assert_allclose(y / y.max(), np.cosh(x) ** -4, atol=1e-4)
    assert -4 < x[0] < -2 and 2 < x[-1] < 4
    with pytest.raises(je.ProblemError, match="components 0 to 1"):
        je.plot.eigenfunction(mode, components=2, ax=ax)


@pytest.mark.parametrize("log_factor", [0, 2000, -2000])
def test_zero_lines_even_where_d_overflows(ax, log_factor):
    real, imag = (
        each.get_paths()[0].vertices for each in je.plot.zero_lines(linear_map(log_factor), ax=ax).collections
    )
    np.testing.assert_allclose(real[:, 0], ROOT.real, atol=1e-9)
    np.testing.assert_allclose(imag[:, 1], ROOT.imag, atol=1e-9)


def test_modulus(ax):
    ring = je.plot.modulus(linear_map(), levels=[-1, 0], ax=ax).collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(abs(ring @ [1, 1j] - ROOT), 0.1, rtol=0.02)


def test_phase_portrait_follows_its_colour_bar(ax):
    je.plot.phase_portrait(linear_map(), ax=ax)
    # The wheel runs from red at -π, through green at -π/3, to blue at π/3.
    points = ROOT + 0.2 * np.exp(1j * np.pi * np.array([-1, -1 / 3, 1 / 3]))
    assert [np.argmax(colour_at(ax, (z.real, z.imag))) for z in points] == [0, 1, 2]
    assert ax.images[0].get_array()[0, 0, 3] == 0


def test_image_and_winding(ax):
    values = (je.Circle(0, 1).boundary() - ROOT) ** 3
    assert je.plot.winding(values, ax=ax).lines[0].get_ydata()[-1] == pytest.approx(3)
    np.testing.assert_array_equal(je.plot.contour_image(values, ax=ax).lines[1].get_xydata() @ [1, 1j], values)
    with pytest.warns(je.AccuracyWarning, match="more points"):
        je.plot.winding(values[::32], ax=ax)
    with pytest.raises(je.ProblemError, match="finite"):
        je.plot.winding([1, np.nan], ax=ax)


def test_profile(ax):
    x = np.linspace(-1, 1, 5)
    je.plot.profile(lambda x: np.c_[x, x**2], x, labels="uv", ax=ax)
    np.testing.assert_array_equal(line(ax, "v"), np.c_[x, x**2])
    with pytest.raises(je.ProblemError, match="points `x`"):
        je.plot.profile(np.tanh, ax=ax)


def test_track_is_drawn_in_order(ax):
    p = np.array([3.0, 1.0, 2.0])
    track = Track("reynolds", p, p - 1.5 + 2j * p, 0 * p, np.array([1.5]), np.zeros(0), True, "")
    je.plot.track(track, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, -0.5], [2, 0.5], [3, 1.5]])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.lines[-1].get_xdata()[0]) == ("Re", "Re λ", 1.5)
    ax.clear()
    np.testing.assert_array_equal(je.plot.track(track, part="plane", ax=ax).lines[0].get_ydata(), [2, 4, 6])


def neutral(z, closed):
    normals = 1j * np.gradient(z)
    return NeutralCurve(
        ("a", "b"), np.c_[z.real, z.imag], 0 * z, 0 * z.real, np.c_[normals.real, normals.imag], closed, ""
    )


T = np.linspace(-1, 1, 201)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("z", "closed", "left", "right"),
    [
        (np.exp(1j * np.pi * T), True, (0, 0), (0.9, 0.9)),
        (T + 1j * T**2, False, (0, 0.7), (0.8, 0.2)),  # a tongue
        (T + 1j * T**3, False, (-0.5, 0.5), (0.5, -0.5)),  # from corner to corner
        (1j * T, False, (-0.02, 0), (0.02, 0)),  # a threshold that ignores one parameter
        ((2 + T) * np.exp(2j * np.pi * T), False, (1.88, 0), (2.12, 0)),  # a spiral with a loose end
    ],
)
def test_the_unstable_side_is_shaded(ax, z, closed, left, right, direction):
    je.plot.neutral_curve(neutral(z[::direction], closed), ax=ax, linewidth=0)
    ax.update_datalim([left, right])
    unstable, stable = (left, right)[::direction]
    assert colour_at(ax, unstable).min() < 250 and colour_at(ax, stable).min() == 255


@pytest.mark.parametrize("name", ["spectrum", "modulus", "zero_lines", "phase_portrait", "track", "neutral_curve"])
def test_the_wrong_result_is_named(name):
    with pytest.raises(je.ProblemError, match="result of je.*not a ndarray"):
        getattr(je.plot, name)(np.zeros(3))


def test_sensitivity_integrates_to_the_derivative():
    mode = je.eigenfunction(problems.well(), -16)
    x, weight = je.plot.sensitivity(mode, np.linspace(-8, 8, 401), entries=(1, 0)).lines[0].get_data()
    assert np.trapezoid(-weight / np.cosh(x) ** 2, x) == pytest.approx(-8 / 9)  # dλ/d(depth) = -2s/(2s + 1)
    x, overlap = je.plot.sensitivity(mode).lines[0].get_data()
    assert abs(x[np.argmax(overlap)]) < 0.5 and overlap[0] < 0.01 * overlap.max()
    with pytest.raises(je.ProblemError, match="pairs"):
        je.plot.sensitivity(mode, entries=(2, 0))
