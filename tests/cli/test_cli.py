import io
import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxevans as je
from jaxevans import cli
from jaxevans.cli.arguments import parse
from jaxevans.cli.commands import to_json
from jaxevans.cli.loading import load


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    """No cache, and JAX's settings are left as they were."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.chdir(tmp_path)
    Path("well.py").write_text("import problems\nprint('hello')\nproblem = problems.well()\nguess = -15.9\n")
    names = "jax_compilation_cache_dir", "jax_compilation_cache_max_size", "jax_persistent_cache_min_compile_time_secs"
    before = {name: getattr(jax.config, name) for name in names}
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture
def run(capsys):
    return lambda line: (cli.main(line.split()), *capsys.readouterr())


def number(record):
    return complex(record["real"], record["imag"])


@pytest.mark.parametrize(
    "words",
    [["-0.1+2i"], ["-1e-1+2J"], ["−0.1 + 2i"], ["-0.1", "+", "2i"], ["-.1", "+2i"], ["(-0.1+2j)"], ["-", "0.1+2*I"]],
)
def test_complex_numbers(words):
    assert parse(["refine", "--guess", *words, "ekman"]).guess == -0.1 + 2j
    assert parse(["refine", "ekman", "--guess=" + " ".join(words), "--json"]).guess == -0.1 + 2j


@pytest.mark.parametrize(
    "text",
    ["-1-2i 3+i", "-1-2j,3+1j", "−1 − 2i  3 + i", "-1 -2i 3 +i", "-1+i 3-2i", "-1 3 -2 1", "-1,3,-2,1", "-1, 3, -2, 1"],
)
def test_boxes(text):
    for words in (text.split(), [text]):
        assert parse(["spectrum", "ekman", "--box", *words]).box == je.Rectangle(-1 - 2j, 3 + 1j)


def test_settings_and_bounds():
    line = "neutral m --vary a b --set a=-1 --set b=1-2i --set c=1,2 --bounds a=-3, --bounds b=0:1"
    args = parse(line.split())
    assert args.set == [("a", -1), ("b", 1 - 2j), ("c", [1, 2])] and isinstance(args.set[0][1], float)
    assert args.bounds == [("a", (-3, None)), ("b", (0, 1))]


def test_json_is_strict():
    assert to_json({"a": np.array([np.nan, 1]), "b": complex(np.inf, 2)}) == {
        "a": [None, 1],
        "b": {"real": None, "imag": 2},
    }


def test_built_in_models_bring_a_guess_and_a_growth():
    model = load("poiseuille", {"reynolds": 6000.0})
    assert model.problem.params["reynolds"] == 6000 and abs(model.guess - 0.24) < 0.01
    assert model.growth(0.2 + 0.1j, model.problem.params) == 0.1
    assert all(np.isfinite(sys.modules[f"jaxevans.models.{name}"].GUESS) for name in je.models.__all__)


@pytest.mark.slow
def test_refine(run):
    status, out, err = run("refine well.py --set depth=12 --set centre=1 --guess -8.8 --json")
    record = json.loads(out)
    assert (status, err, record["converged"], record["params"]["depth"]) == (0, "hello\n", True, 12)
    assert abs(number(record["value"]) + 9) <= record["error"] < 1e-9
    status, out, err = run("refine well.py")
    assert (status, err) == (0, "") and "-16.00000000" in out


def test_spectrum(run):
    status, out, _ = run("spectrum well.py --box -10-i -0.5+i --json --plot spectrum.png")
    record = json.loads(out)
    assert status == 0 and record["multiplicities"] == [1, 1, 1]
    np.testing.assert_allclose([number(z) for z in record["values"]], [-9, -4, -1], atol=1e-9)
    assert Path("spectrum.png").read_bytes().startswith(b"\x89PNG")


def test_the_nearest(run):
    status, out, _ = run("spectrum well.py --near -8 --count 2 --json --plot near.png")
    assert status == 0 and [number(z) for z in json.loads(out)["values"]] == pytest.approx([-9, -4])


@pytest.mark.slow
def test_stability(run):
    status, out, err = run("stability rayleigh_benard --set rayleigh=1700 --plot verdict.png")
    assert (status, err) == (0, "") and out.startswith("Stable") and Path("verdict.png").exists()
    record = json.loads(run("stability rayleigh_benard --json")[1])
    assert (record["stable"], record["essential"], record["unstable"]["multiplicities"]) == (False, None, [1])


@pytest.mark.slow
def test_map(run):
    status, out, _ = run("map rayleigh_benard --set wavenumber=3.1163 --vary rayleigh=1000,2000,3 --json --plot m.png")
    record = json.loads(out)
    assert (status, record["counts"], record["axes"]) == (0, [0, 0, 1], {"rayleigh": [1000, 1500, 2000]})
    assert record["curves"][0][0] == pytest.approx([1707.762], abs=1e-3) and Path("m.png").exists()


@pytest.mark.slow
def test_neutral(run):
    Path("level.py").write_text("import problems\nproblem = problems.well()\ngrowth = lambda lam: lam.real + 16\n")
    status, out, err = run("neutral level.py --guess -16 --vary depth width --bounds depth=18,22 --json --plot n.svg")
    depth, width = np.transpose(json.loads(out)["points"])
    assert (status, err) == (0, "") and "<svg" in Path("n.svg").read_text()
    np.testing.assert_allclose(depth, 4 * width * (4 * width + 1), rtol=1e-8)  # λ = -(s / width)², depth = s(s + 1)
    np.testing.assert_allclose(sorted(depth[[0, -1]]), [18, 22])


def test_an_unmet_tolerance_prints_what_was_reached_and_fails(run):
    status, out, err = run("refine well.py --tol 1e-18 --json")
    assert status == 3 and "warning: " in err and "did not reach" in err
    assert not json.loads(out)["converged"] and abs(number(json.loads(out)["value"]) + 16) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "source", "message"),
    [
        ("refine ekmann", "", "Did you mean ekman?"),
        ("refine ekman --set reynold=1", "", "Did you mean 'reynolds'?"),
        ("refine ekman --set reynolds", "", "name=value"),
        ("refine ekman --guess 1 2", "", "not one complex number"),
        ("refine ekman --guess nan", "", "not one complex number"),
        ("refine ekman --method ggem", "", "Unknown method"),
        ("refine ekman --tol -1e-3", "", "between 0 and 1"),
        ("refine ekman --steps 0", "", "positive integer"),
        ("refine boussinesq --set c=2", "", "|c| < 1"),
        ("refine boussinesq --set c=0,3", "", "'c' is one number"),
        ("refine well.py --set depth=1,000", "", "thousands"),
        ("refine ekman --guess 0,2", "", "with a point"),
        ("refine ekman --tol 0,001", "", "with a point"),
        ("spectrum ekman --box -0,5-i 0,5+i", "", "with a point"),
        ("spectrum ekman", "", "--box"),
        ("spectrum ekman --box 0 1+i --near 0", "", "not allowed"),
        ("spectrum ekman --box 0 1+i --count 2", "", "goes with --near"),
        ("map ekman --vary gamma", "", "name=low,high"),
        ("map ekman --vary gamma=0,1,1e9", "", "limit"),
        ("map ekman --vary gamma=0,1 gamma=1,2", "", "two different"),
        ("spectrum ekman --box 0 1", "", "some height"),
        ("spectrum ekman --box 0 1 2", "", "not a box"),
        ("spectrum absent.py --box 0 1+i --plot nowhere/a.png", "", "no folder nowhere"),
        ("spectrum absent.py --box 0 1+i --plot a.txt", "", "image file"),
        ("neutral ekman --vary gamma gamma", "", "repeated"),
        ("neutral ekman --vary gamma epsilon --bounds gamma=1", "", "name=low,high"),
        ("refine absent.py", "", "no file absent.py"),
        ("refine user.py", "x = 1", "must define `problem"),
        ("refine user.py", "x = 1\n1 / 0", "user.py, line 2: ZeroDivisionError"),
        ("refine user.py", "x = (", "SyntaxError"),
        ("refine user.py", "raise SystemExit", "exits"),
        ("refine user.py", "from problems import well\nproblem = well()", "--guess"),
        ("refine user.py --guess -5 --set depth=-1", "from problems import well\nproblem = well()", "no eigenvalue"),
        (
            "refine user.py --guess -1e300 --steps 200",
            "from problems import well\nproblem = well()",
            "no eigenvalue",
        ),
    ],
)
def test_errors_are_one_line(run, line, source, message):
    Path("user.py").write_text(source)
    Path("well.py").write_text("import problems\nproblem = problems.well()")
    status, out, err = run(line + " --json")
    assert status in (1, 2) and out == ""
    assert err.startswith("jaxevans: error: ") and message in err and err.count("\n") == 1


def test_missing_matplotlib_is_found_first(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = run("spectrum absent.py --box 0 1+i --plot a.png")
    assert status == 1 and "jaxevans[plot]" in err


def test_cache_directory(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for chosen, expected in ((str(tmp_path / "own"),) * 2, (str(tmp_path / "well.py" / "cache"), None)):
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", chosen)
        cli._use_cache()
        assert jax.config.jax_compilation_cache_dir == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_model_files_as_editors_save_them(encoding):
    Path("WELL.PY").write_bytes("# Pöschl\r\nimport problems\r\nproblem = problems.well(6)\r\n".encode(encoding))
    assert load("WELL.PY", {}).problem.params["depth"] == 6


def test_a_code_page_is_not_guessed():
    Path("user.py").write_bytes("import problems\nname = 'größe'\n".encode("cp1252"))
    with pytest.raises(je.ProblemError, match="line 2.*UTF-8"):
        load("user.py", {})


def test_version(run):
    assert run("--version") == (0, f"jaxevans {version('jaxevans')}\n", "")


@pytest.mark.skipif(os.name != "posix", reason="permissions")
@pytest.mark.parametrize(("opened", "mode"), [("a/b", 0o777), ("a/b", 0o770), ("a", 0o777), ("a/b/f-cache", 0o666)])
def test_a_cache_that_others_can_write_to_is_not_used(monkeypatch, capsys, opened, mode):
    Path("a/b").mkdir(0o755, parents=True)
    Path("a/b/f-cache").touch(0o644)
    Path(opened).chmod(mode)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "a/b")
    cli._use_cache()
    assert jax.config.jax_compilation_cache_dir is None and "Other users" in capsys.readouterr().err


def test_the_cache_is_trimmed_to_its_limit(tmp_path):
    for age, name in enumerate("abc"):
        (entry := Path(f"{name}-cache")).write_bytes(bytes(100))
        os.utime(entry, (1e9 - age, 1e9 - age))
    jax.config.update("jax_compilation_cache_max_size", 250)
    with cli.cache.kept(tmp_path):
        assert jax.config.jax_compilation_cache_max_size == -1  # or JAX would need filelock
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache", "well.py"]


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    Path("user.py").write_text(
        "import atexit, pathlib, jax, jaxevans as je\n"
        "events = []\n"
        "jax.monitoring.register_event_listener(lambda event, **_: events.append(event))\n"
        "atexit.register(lambda events=events, log=pathlib.Path('events'): log.write_text(str(events)))\n"
        "problem = je.Problem(lambda *_: [[1]], (0, 1), je.Wall([]), je.Wall(lambda lam, p: [[lam - 2]]))\n"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-m", "jaxevans", "refine", "user.py", "--guess=1.9", "--steps=8", "--json"]
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    environment["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(10**9)
    for missed, damaged in ((True, False), (True, True), (False, False)):
        if damaged:
            entry = min((tmp_path / "cache" / "jaxevans").iterdir(), key=lambda path: path.stat().st_size)
            entry.write_bytes(entry.read_bytes()[:100])
        done = subprocess.run(command, env=environment, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        assert number(json.loads(done.stdout)["value"]) == pytest.approx(2, abs=1e-12)
        events = Path("events").read_text()
        assert ("cache_misses" in events) == missed and (missed or "cache_hits" in events)
    assert any((tmp_path / "cache" / "jaxevans").iterdir())


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_in_an_encoding_without_greek(monkeypatch, run, encoding):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    lines = "refine --help", "refine well.py", "spectrum well.py --box 1 0 0 1"
    assert [cli.main(line.split()) for line in lines] == [0, 0, 2]
    out, err = (stream.buffer.getvalue().decode(encoding) for stream in (sys.stdout, sys.stderr))
    assert "--guess lambda" in out and "-16.00000000" in out and "Re lambda from 1 to 0" in err


DRIFT = """
import jaxevans as je
from numpy import inf, pi

def matrix(x, lam, p):  # u_t + V u_x = u_xx + u_yy + 2u between walls in y
    return [[0, 1], [lam + 1j * p["k"] * p["V"] + p["k"] ** 2 - 2, 0]]

walls = je.Wall([[1, 0]]), je.Wall([[1, 0]])
problem, guess = je.Problem(matrix, (0, pi), *walls, {"k": 0.1, "V": 1}, energy=lambda x, p: [[1, 0]]), 1
"""


def answer(run, line):
    status, out, err = run(f"{line} --json --plot {line.split()[0]}.png")
    assert (status, err) == (0, "") and Path(f"{line.split()[0]}.png").stat().st_size
    return json.loads(out)


@pytest.mark.slow
def test_pinch_resolvent_and_transient(run):
    """The leading eigenvalue is 1 - k² - ikV, and the operator is normal."""
    Path("drift.py").write_text(DRIFT)
    saddle = answer(run, "pinch drift.py --wavenumber k")
    assert saddle["pinched"] and number(saddle["eigenvalue"]) == pytest.approx(0.75, abs=1e-9)
    assert answer(run, "resolvent drift.py --set k=0 --at 1-2i")["gain"] == pytest.approx(0.5, abs=1e-7)
    assert answer(run, "transient drift.py --set k=0 --times 0 0.5 1")["gains"] == pytest.approx(
        np.exp([0, 1, 2]), 1e-5
    )


@pytest.mark.slow
def test_absolute_and_branch(run):
    """The front has the speed c = (1 - 2a)/√2, and its absolute spectrum ends at -a - c²/4."""
    assert answer(run, "absolute nagumo --box -2-1i 1+1i")["growth"] == pytest.approx(-0.25 - 1 / 32, abs=1e-8)
    family = answer(run, "branch nagumo --vary a=0.2,0.3")
    np.testing.assert_allclose(family["speeds"], (1 - 2 * np.array(family["parameter"])) / np.sqrt(2), atol=1e-8)
    assert family["points"] == [] and not any(family["counts"])
