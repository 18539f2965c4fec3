"""Each example runs, and gets the right answer."""

import re
import runpy
import sys

import jax
import numpy as np
import pytest

from .problems import ROOT, shared


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(name, *arguments, run_name="__main__"):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name=run_name)

    return run


@pytest.mark.exhaustive
def test_demo(example, tmp_path):
    names = example("demo")
    assert abs(names["result"].params["alpha"] - 0.01) < 1e-4
    assert abs(names["params"]["alpha"] - 0.01) < 1e-3 and (tmp_path / "demo.png").exists()


@pytest.mark.exhaustive
def test_tune_controller(example):
    names = example("tune_controller")
    assert names["last"] < 0.7 * names["first"]
    assert np.abs(jax.tree.leaves(names["gradient"])).max() < 0.02


@pytest.mark.exhaustive
def test_pwm_converter(example, tmp_path):
    """With integral action, the sampled voltage on the orbit is the target."""
    guess, tuned = example("pwm_converter")["orbits"].values()
    assert tuned.stable and abs(tuned.multipliers[0]) < abs(guess.multipliers[0])
    assert tuned.y0["voltage"] == pytest.approx(0.5) and (tmp_path / "pwm_converter.png").exists()


@pytest.mark.exhaustive
def test_bifurcation(example):
    """At the samples it is Ricker's map N ↦ N·exp(r(1 − N)), whose period doubles at r = 2, 2.526
    and 2.656 (May, 1976)."""
    names = example("bifurcation")
    rates, samples = names["rates"], np.asarray(names["samples"])
    following = samples[:, :-1] * np.exp(rates[:, None] * (1 - samples[:, :-1]))
    np.testing.assert_allclose(samples[:, 1:], following, rtol=1e-9)
    for period, doubling in [(1, 2.0), (2, 2.526), (4, 2.656)]:
        repeats = np.abs(samples[:, -1] - samples[:, -1 - period]) < 0.02
        assert rates[np.argmin(repeats)] == pytest.approx(doubling, abs=0.01)


@pytest.mark.exhaustive
def test_stability_map(example):
    """Sampled for a time T, the linearised loop has the multiplier eᵀ − gain·(eᵀ − 1)."""
    names = example("stability_map", 40)
    size = np.abs(np.exp(names["periods"]) - names["gains"] * np.expm1(names["periods"]))
    is_clear = np.abs(size - 1) > 0.1
    assert ((names["factors"] < 1) == (size < 1))[is_clear].all() and (size[is_clear] < 1).any()


@pytest.mark.exhaustive
def test_neural_field(example):
    assert example("neural_field")["error"] < 0.03


@pytest.mark.exhaustive
def test_posterior(example):
    alphas = example("posterior")["alphas"]
    assert abs(alphas.mean() - 0.01) < 3 * alphas.std() < 0.003


@pytest.mark.exhaustive
def test_heaters_on_a_simulation(example, capsys):
    result = example("heaters")["result"]
    assert "simulated" in capsys.readouterr().out
    assert abs(result.params["lag"] - 18) < 4 * result.stderr["lag"] < 1


@pytest.mark.exhaustive
def test_heaters_on_real_measurements(example):
    """The expected values are SciPy's, on data by John Hedengren (APMonitor, BYU)."""
    result = example("heaters", next(shared("data/tclab").glob("*.[ct][sx][vt]")))["result"]
    expected = {
        "g1": (0.00352319, 6.924e-5),
        "g2": (0.00148825, 3.084e-5),
        "loss": (0.00516811, 8.349e-5),
        "coupling": (0.00198486, 1.668e-4),
        "lag": (18.80268, 0.7389),
        "ambient": (20.95691, 0.5215),
    }
    for name, (value, error) in expected.items():
        assert float(result.params[name]) == pytest.approx(value, rel=5e-5)
        assert float(result.stderr[name]) == pytest.approx(error, rel=0.01)
    assert result.converged and "correlated" in result.message


CSV = "Time (sec), Heater 1, Heater 2, Temperature 1, Temperature 2\n" + "".join(
    f"{t}.5,10,20,2{t}.25,21.5\n" for t in range(5)
)


@pytest.mark.parametrize(
    "contents",
    [
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.replace(",", ";").replace(".", ",").encode(),
        CSV.replace(",", "\t").replace("\n", "\r\n\r\n").encode(),
        (CSV + ",,,,\n").encode(),
        ("Step test; heater 1, then heater 2\nTime: 10:30,,,,\n\n" + CSV).encode(),
        re.sub(r"(?m)^(.*?),(.*)$", r"\2,\1", CSV).encode(),
    ],
)
def test_heaters_reads_other_dialects(example, tmp_path, contents):
    (tmp_path / "data.csv").write_bytes(contents)
    table = np.column_stack(example("heaters", run_name="module")["read"]("data.csv"))
    assert table.tolist() == [[t + 0.5, 10, 20, 20.25 + t, 21.5] for t in range(5)]


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ("", "it is empty"),
        (CSV[: CSV.index("3.5,")], "fewer than four rows"),
        (CSV.replace("Heater 2", "Fan"), "heater 2"),
        (CSV.replace("23.25", "hot"), "temperature 1 in data row 4"),
        (CSV.replace("3.5,", "1.5,"), "time does not increase"),
        (CSV.replace(".", ","), "fields"),
        (CSV.replace(",", ";").replace(".", ",").replace("4,5", "1.200"), "may be thousands"),
    ],
)
def test_heaters_names_what_is_wrong_with_a_file(example, tmp_path, contents, words):
    (tmp_path / "data.csv").write_text(contents)
    with pytest.raises(SystemExit, match=words):
        example("heaters", "data.csv")


@pytest.mark.exhaustive
def test_population_on_a_simulation(example, tmp_path):
    result = example("population")["result"]
    for name, true, spread in [("ka", 1.5, 0.5), ("clearance", 3, 0.25), ("volume", 30, 0.15)]:
        key = f"log_{name}"
        assert abs(result.params[key] - np.log(true)) < 3 * result.stderr[key] < spread
        assert abs(result.random[key] - spread) < 3 * result.random_stderr[key] < spread
    assert result.converged and (tmp_path / "population.png").exists()


@pytest.mark.parametrize(
    ("rows", "times", "doses", "readings"),
    [
        ("A;12;50;0|A;0;100;.|A;1,5;;3,25", [0, 0, 12], [0, 100, 50], [np.nan, np.nan, 3.25]),
        ("A;0;100;0|A;1,5;100;3,25|A;2;100;NA", [0], [100], [0, 3.25, np.nan]),
    ],
    ids=["a row for each dose", "the dose in every row"],
)
def test_population_reads_doses(example, tmp_path, rows, times, doses, readings):
    text = f"Study 7|ID;Time (h);AMT;Conc (mg/L)|{rows}|B;0;1;".replace("|", "\n")
    (tmp_path / "data.csv").write_text(text)
    names = example("population", run_name="module")
    subjects, *columns = names["read"]("data.csv")
    first = names["experiment"](*(column[subjects == "A"] for column in columns))
    assert first.memory.times == times and first.memory.impulses["gut"].tolist() == doses
    np.testing.assert_array_equal(first.data, readings)
