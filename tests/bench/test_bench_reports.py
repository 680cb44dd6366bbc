"""Profiles, tables and the command line."""

import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxhybrid as jh
from jaxhybrid import bench
from jaxhybrid.bench import _programs, _replicate, _specs, _sweep
from jaxhybrid.bench._cli import main

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "fixtures" / "bench-format-1.csv"


def made_up(method, start, nit, solved=True):
    status = "CONVERGED" if solved else "MAXITER"
    return bench.Run(method, "p", 2, start, solved, status, nit, 2 * nit, nit / 8, 0.0, 0.0, "", "s" * 13)


def test_profile_curves():
    ax = bench.profile({"a": [1, 6, None, np.nan, 0], "b": [2, 2, 5, np.inf, 0]})
    a, b = ([list(values) for values in line.get_data()] for line in ax.lines)
    assert (a[0][:-1], a[1]) == ([1, 3], [0.4, 0.6, 0.6])
    assert (b[0][:-1], b[1]) == ([1, 2], [0.6, 0.8, 0.8])
    assert a[0][-1] == b[0][-1] == ax.get_xlim()[1] > 3
    assert not bench.profile({"a": [np.inf]}).lines[0].get_ydata().any()


@pytest.mark.parametrize("costs", [{}, {"a": []}, {"a": [1], "b": [1, 2]}, {"a": [-1]}, {"a": 1}])
def test_bad_costs(costs):
    with pytest.raises(ValueError, match="cost"):
        bench.profile(costs)


def test_table():
    runs = [made_up("a", 0, 10), made_up("a", 1, 10), made_up("a", 2, 1, False), made_up("a", 3, 1)]
    runs += [made_up("b", 0, 10), made_up("b", 1, 40), made_up("b", 2, 99)]
    lines = bench.table(runs).splitlines()
    a, b = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:4])
    assert a == ["a", "2/3 (67%)", *["1.00 (67%)"] * 3, "1 MAXITER"]
    assert b == ["b", "3/3 (100%)", *["2.00 (67%)"] * 3, ""]
    assert lines[-1].endswith("their start: 1.")


def test_method_specs():
    assert _specs.method("BFGS-CG:eta=0.5") == jh.as_safeguarded("bfgs-cg", eta=0.5)
    expected = jh.as_published("bfgs-cg", paper=2018, restart=True, coefficient=jh.directions.MMDL())
    assert _specs.method("published:bfgs-cg:paper=2018,restart=true,coefficient=mmdl") == expected


def test_own_problems_from_the_command_line(folder, capsys):
    Path("own_bowls.py").write_text(
        "import jax.numpy as jnp\nfrom jaxhybrid.problems import Problem\n"
        "centre = jnp.array([0.1, 0.2])\nassert centre.dtype == 'float64'\n"
        "bowl = Problem('bowl', lambda x: jnp.sum((x - centre) ** 4), [[1, 2], [3, 4]])\n"
        "both = [bowl, Problem('wide', lambda x: x @ x, [[1, 2, 3]])]\nbeta = lambda k: 0.5\n"
    )
    command = "bench bfgs-cg:coefficient=own_bowls.py:beta --problems own_bowls.py --max-n 2 --csv out/r.csv"
    with jax.enable_x64(False):
        assert main(command.split()) == 0
    printed = capsys.readouterr().out
    assert "2/2 (100%)" in printed
    assert main(["report", "out/r.csv", "--plot", "out/p.png"]) == 0
    assert capsys.readouterr().out == printed
    assert Path("out/p.png").read_bytes().startswith(b"\x89PNG")
    for spec, names in [("own_bowls", ["bowl", "wide"]), ("own_bowls:bowl", ["bowl"])]:
        assert [problem.name for problem in _specs.problems(spec)] == names


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working directory for the user's files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def test_built_in_problems_and_lists(folder):
    assert [(p.name, p.n) for p in _specs.problems("Rosenbrock, wood:8,wood,")] == [
        ("rosenbrock", 2),
        ("wood", 8),
        ("wood", 4),
    ]
    both, first = _specs.problems("2014,2018,2014"), _specs.problems("2014")
    cases = [(p.name, p.n, *x0) for p in both for x0 in p.starts]
    assert set(cases) == {(p.name, p.n, *x0) for p in first + _specs.problems("2018") for x0 in p.starts}
    assert len({(p.name, p.n) for p in both}) == len(both)
    assert all(np.array_equal(p.starts[: len(q.starts)], q.starts) for p, q in zip(both, first, strict=False))


def test_the_users_problems_go_before_built_in_names(folder):
    for name in ("booth.py", "a,b.py"):
        (folder / name).write_text("from jaxhybrid.problems import Problem\np = Problem('mine', sum, [[1]])\n")
    (folder / "beale").mkdir()
    assert [problem.name for problem in _specs.problems("booth,beale")] == ["mine", "beale"]
    assert [problem.name for problem in _specs.problems("a,b.py")] == ["mine"]


@pytest.mark.parametrize(
    ("code", "exit_code", "expected"),
    [
        ("x = (1,\n", 2, "SyntaxError: '(' was never closed (mine.py, line 2)"),
        ("\nProblem('p', sum, [])\n", 2, "at least one point (mine.py, line 3)"),
        ("import absent\n", 2, "'absent' (mine.py, line 2)"),
        ("def f(x):\n    return x @ y\np = Problem('p', f, [[1]])\n", 0, "'y' is not defined (mine.py, line 3)"),
        ("def f(x):\n    return x.reshape(5)\np = Problem('p', f, [[1]])\n", 0, "(mine.py, line 3)"),
    ],
)
def test_an_error_in_the_users_file_gives_its_line(code, exit_code, expected, folder, capsys):
    (folder / "mine.py").write_text(f"from jaxhybrid.problems import Problem\n{code}")
    assert main(["bench", "bfgs", "--problems", "mine.py", "--quiet"]) == exit_code
    assert expected in "".join(capsys.readouterr())


def test_counts_may_have_an_exponent(folder, stub, capsys):
    for limits in ("--maxiter 1e3 --max-n 1e1", "--maxiter 1000"):
        assert main(f"bench bfgs --problems wood --csv runs.csv --gtol 1e-3 {limits}".split()) == 0
    assert len(stub) == 1
    assert "at most 0.001" in capsys.readouterr().out
    for bad in ("2.5", "many", "inf"):
        with pytest.raises(SystemExit, match="2"):
            main(["bench", "bfgs", "--problems", "wood", "--maxiter", bad])
        assert "--maxiter: expected a whole number" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["--help", "bench --help"])
def test_help_lists_the_methods_and_examples_that_run(command, folder, stub, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(command.split())
    methods, examples = capsys.readouterr().out.split("\nmethods:")[1].split("examples:")
    assert methods.replace(",", "").split() == list(jh.METHODS)
    assert {main(example.split()[1:]) for example in examples.strip().splitlines()} == {0}


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxhybrid {jh.__version__}\n"
    assert jh.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


def test_ctrl_c_loses_nothing(tmp_path, stub, monkeypatch, capsys):
    path, solve, on_disk = tmp_path / "runs.csv", _programs.Programs.solve, []
    command = ["bench", "bfgs", "cg", "--problems", "1999", "--csv", str(path)]

    def interrupted(*arguments):
        on_disk.append(len(bench.read_csv(path)))
        if len(on_disk) == 5:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(_programs.Programs, "solve", interrupted)
    assert main(command) == 130
    assert on_disk == [0, 1, 2, 3, 4]
    assert "repeat the command" in capsys.readouterr().err
    assert main(command) == 0
    assert len(stub) == len(bench.read_csv(path)) == 24
    assert "24/24" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("bench bgfs --problems 1999", "Did you mean"),
        ("bench bfgs-cg:eta --problems 1999", "KEY=VALUE"),
        ("bench bfgs-cg:eta=small --problems 1999", "must be a number"),
        ("bench bfgs-cg:coefficient=xy --problems 1999", "Unknown coefficient"),
        ("bench bfgs --problems 2000", "Unknown collection"),
        ("bench bfgs --problems absent.py", "no file absent.py"),
        ("bench bfgs --problems absent", "is no module"),
        ("bench bfgs --problems 1999,rosenbrok", "Did you mean 'rosenbrock'"),
        ("bench bfgs --problems wood:3", "got n = 3"),
        ("bench bfgs --problems ,", "is empty"),
        ("bench published:bfgs:sigma=1 --problems 1999", "`sigma` must"),
        ("bench bfgs --problems 1999 --maxiter -1", "`maxiter` must"),
        ("bench bfgs --problems math", "holds no"),
        ("bench bfgs --problems math:absent", "does not define"),
        ("bench bfgs --problems 1999 --max-n 1", "n ≤ 1"),
        ("bench bfgs --problems 1999 --gtol -1", "`gtol` must"),
        ("bench bfgs --problems 1999 --plot p.doc", "must end in"),
        ("report absent.csv", "absent.csv"),
    ],
)
def test_bad_commands_fail_before_any_run(command, cause, stub, capsys):
    assert main(command.split()) == 2
    assert cause in capsys.readouterr().err
    assert not stub


def compact(table):
    return re.sub(r" *\| *", "|", table)


def test_replicating_2022_prints_the_papers_digits_beside_ours(tmp_path, capsys):
    assert main(["replicate", "2022", "--max-n", "3", "--out", str(tmp_path), "--quiet"]) == 0
    printed = compact(capsys.readouterr().out)
    assert "|raydan-2, n = 3|19|19|19|19|5|5|" in printed
    assert "|raydan-2, n = 3|8.0732e-07|8.0732e-07|8.0732e-07|8.0732e-07|1.4372e-08|1.4372e-08|" in printed
    assert "|96|" in printed and "|9.6801e-07|" in printed
    assert (tmp_path / "replication-2022.png").exists()


def test_a_small_step_is_not_shown_as_solved():
    run = made_up("h2", 0, 17)._replace(solved=False, status="SMALL_STEP", gnorm=0.02)
    assert _replicate._iterations("1999", run, 0) == ("17 SMALL_STEP", "F")


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("replicate 1999", "|5|55|"),
        ("replicate 2014", "|100%|99%|"),
        ("replicate 2017", "|100%|91%|"),
        ("replicate 2018", "|100%|98%|"),
        ("sweep 2014", "|bfgs-cg|solved|3|3|3|3|3|3|3|\n||iterations|1.00|"),
    ],
)
def test_reports(command, expected, stub, tmp_path, capsys, monkeypatch):
    problems = _specs.problems
    monkeypatch.setattr(_specs, "problems", lambda *arguments: problems(*arguments)[:1])
    assert main([*command.split(), "--out", str(tmp_path), "--quiet"]) == 0
    assert expected in compact(capsys.readouterr().out)
    assert {path.suffix for path in tmp_path.iterdir()} == {".csv", ".png"}


@pytest.mark.parametrize("name", _sweep.SWEEPS)
def test_each_point_of_a_sweep_is_another_method(name):
    for panel in _sweep.SWEEPS[name].panels:
        methods = [_specs.method(f"published:{spec}") for line in panel.lines for spec in panel.specs(line)]
        assert len(set(methods)) == len(panel.lines) * len(panel.values)


def test_the_module_runs_as_a_command():
    done = subprocess.run([sys.executable, "-m", "jaxhybrid", "report", STORED], capture_output=True, cwd=ROOT)
    assert done.returncode == 2
    assert b"No start of any problem was run by all" in done.stderr


def test_the_example():
    path = ROOT / "examples" / "new_coefficient.py"
    runs = runpy.run_path(str(path))["runs"]
    counts = {label: [run.nfev for run in runs if run.method == label] for label in ("cg", "cg-rmil")}
    # Fletcher and Reeves's method can jam in short steps, and may then use up its iterations. So may RMIL on Powell's
    # singular function, where rounding decides whether it needs 2,000 of them or over 10,000.
    failed = [run for run in runs if not run.solved]
    assert len(runs) == 36 and len(failed) <= 4 and all(run.status == "MAXITER" for run in failed)
    assert all(run.method == "cg-fr" or (run.method, run.problem) == ("cg-rmil", "powell-singular") for run in failed)
    assert sum(counts["cg-rmil"]) > 1.5 * sum(counts["cg"])  # β matters
    assert len(path.read_text().splitlines()) < 30
