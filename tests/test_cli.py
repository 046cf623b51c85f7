import json

import numpy as np
import pytest
from cli_fixture import torchband as torchband
from helpers import python
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge

import torchband as tb
from torchband._base import registry
from torchband._cli.tables import source

CLEAN = "dose,heat,yield\n1.5,1200,3.25\n2,1350.5,4\n0.25,990,1\n3,2000,7.5\n"
ARMS = "Heat,name,dose\n0,dry,1\n1,warm,0\n1,both,1\n"
NEXT = "--target yield --epsilon 0.1 --delta 0.05"


def test_simulate_writes_results_and_figures(torchband, tmp_path):
    names = "orthogonal", "greedy-ofu", "oful", "thompson", "uniform"
    policies = " ".join(f"--policy {name}" for name in names)
    status, out, _ = torchband(
        f"simulate --theta -0.6,0.8 --rounds 41 --trials 50 {policies} --out o"
    )
    results = json.loads((tmp_path / "o/results.json").read_text())
    assert (status, results["format_version"], results["settings"]["dim"]) == (0, 1, 2)
    for name, curves in results["policies"].items():
        bandit = tb.LinearBandit(theta=[-0.6, 0.8])
        policy = registry.load(registry.POLICIES[name])()
        assert curves["mse"] == tb.simulate(bandit, policy, rounds=41, trials=50).mse.tolist()
        assert len(curves["mse_stderr"]) == len(curves["regret"]) == 41
    assert f"= {tb.theory.orthogonal_mse(2, 40):.4g}" in out
    assert "fused" in out
    assert {p.stem for p in (tmp_path / "o").glob("*.png")} == {"error", "regret", "actions"}


def test_simulate_reports_stopping(torchband, tmp_path):
    _, out, _ = torchband("simulate --stop estimate --epsilon 1 --delta 0.1 --trials 1 --out o")
    policies = json.loads((tmp_path / "o/results.json").read_text())["policies"]
    assert (policies["orthogonal"]["stopped"], policies["greedy-ofu"]["stopped"]) == (1, 0)
    assert policies["orthogonal"]["mse_stderr"][0] is None
    assert "error rate" in out
    assert (tmp_path / "o/stop_times.png").exists()


def test_plan(torchband):
    assert torchband("plan --dim 5 --epsilon 0.01 --delta 0.05")[1].startswith("5530 rounds")


@pytest.mark.parametrize("intercept", [True, False])
def test_compare_equals_scikit_learn(torchband, tmp_path, intercept):
    x, y = load_diabetes(return_X_y=True, scaled=False)
    header = ",".join([*(f"${name}^$" for name in "abcdefghij"), "y"])
    np.savetxt(
        tmp_path / "d.csv", np.column_stack([x, y]), delimiter=",", header=header, comments=""
    )
    flag = "" if intercept else "--no-intercept"
    report = json.loads(
        torchband(f"compare d.csv --target y --regularizer 5 --json --out o {flag}")[1]
    )
    model = Ridge(alpha=5, fit_intercept=intercept).fit(x, y)
    expected = [*model.coef_, *[model.intercept_] * intercept]
    assert report["rows"] == 442
    for key in ("ridge", "posterior_mean"):
        assert [entry[key] for entry in report["coefficients"].values()] == pytest.approx(expected)
    assert {p.stem for p in (tmp_path / "o").glob("*.png")} == {"intervals", "ellipses"}


@pytest.mark.parametrize(
    "content",
    [
        "Dose ; HEAT;Yield\r1,5;1.200;3,25\r2;1.350,5;4\r0,25;990;1\r3;2\u00a0000;7,5",
        'Trial 7, yield\n\n,dose,heat,yield,,\n0,1.5,"1,200",3.25,,\n'
        '1,2,"1,350.5" ,4\n,,,\n2,.25,990,1\n3,3,2e3,7.5',
        ("sep=\t\r\n" + CLEAN.replace(",", "\t")).encode("utf-16"),
        ("Résumé\n" + CLEAN).encode("cp1252"),
    ],
)
def test_files_as_people_save_them(torchband, content):
    command = "compare d.csv --target yield --json"
    assert torchband(command, d=content)[1].lower() == torchband(command, d=CLEAN)[1] != ""


@pytest.mark.parametrize(
    ("page", "names"), [("cp1251", ["доза", "нагрев"]), ("cp1250", ["dávka", "ohřev"])]
)
def test_code_pages(torchband, page, names):
    content = CLEAN.replace("dose,heat", ",".join(names)).encode(page)
    out = torchband(f"compare d.csv --target yield --json --features {','.join(names)}", d=content)[
        1
    ]
    assert list(json.loads(out)["coefficients"]) == [*names, "intercept"]


def test_standard_input():
    done = python("-m", "torchband", *f"next - {NEXT} --stop estimate --json".split(), input=CLEAN)
    assert json.loads(done.stdout)["rows"] == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "\n1,,2\n", "line 7, column 'heat': '' is empty"),
        (CLEAN + "1,2\n", "line 6, column 'yield': '' is empty"),
        (CLEAN + "1,n/a,2\n", "line 6, column 'heat': 'n/a' is not a finite number"),
        (CLEAN + "1,inf,2\n", "'inf' is not a finite number"),
        (CLEAN + "1,1_0,2\n", "'1_0' is not a finite number"),
        (CLEAN + "1,2,3,4\n", "line 6, column 4: '4' lies past the header"),
        (CLEAN + '1,"2,5",3\n', "line 6, column 'heat': '2,5' has another decimal mark"),
        (CLEAN + '1,2,"3\n4,5,6\n', "line 6"),
        ("x;yield\n1,200;3\n5;4\n", "line 2, column 'x': '1,200' has either a decimal mark"),
        ("x,,yield\n1,2.5,3\n", "line 2, column 2: '2.5' has no name"),
        ("x,x,yield\n1,2,3\n", "both named 'x'"),
        ("x,y\n1,2\n", "no column 'yield' among 'x', 'y'; check --target"),
        ("x,yield\n", "only a header"),
        ("1,2\n3,4\n", "must start with a header"),
        ("", "must start with a header"),
        (b"PK\x03\x04rest", "Save As"),
    ],
)
def test_bad_files_get_one_line(torchband, content, message):
    status, out, err = torchband("compare d.csv --target yield", d=content)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_the_decimal_flag_settles_a_doubt(torchband):
    def slope(mark):
        command = f"compare d.csv --target y --json --no-intercept --noise-std 1 --decimal {mark}"
        return json.loads(torchband(command, d="x;y\n1;1,200\n")[1])["coefficients"]["x"]["ridge"]

    assert [slope("comma"), slope("point")] == pytest.approx([0.6, 600])


@pytest.mark.parametrize(
    ("layout", "last", "outcome"),
    [
        ("{0},{0}.5,{0},", "", '"rows": 3000'),
        ('"{0}";{0},5;{0};', "", '"rows": 3000'),
        ("{0},{0}.5,{0},", '1,"1,200.5",2,', '"rows": 3001'),
        ("{0},{0}.5,{0},", "1,,2,", "line 3004, column 'x': '' is empty"),
        ("{0},{0}.5,{0},", "1,1,2,3", "line 3004, column 4: '3' has no name"),
        ("{0},{0}.5,{0},", '"1,1,2,\n2,1,2,', "line 3004"),
    ],
)
def test_large_files_are_held_to_the_same_rules(torchband, layout, last, outcome):
    header = ";x;y;" if ";" in layout else ",x,y,"
    content = "\n".join(["A title", "", header, *map(layout.format, range(3000)), last])
    _, out, err = torchband("compare d.csv --target y --json", d=content)
    assert outcome in out + err
    if out and not last:
        assert json.loads(out)["coefficients"]["intercept"]["ridge"] == pytest.approx(
            -0.5, abs=1e-5
        )


def test_the_size_limit(torchband, monkeypatch):
    monkeypatch.setattr(source, "MOST_BYTES", 10)
    assert "larger than the limit" in torchband("compare d.csv --target yield", d=CLEAN)[2]


@pytest.mark.parametrize(
    "command",
    [
        "",
        "simulate --trials 0",
        "simulate --policy best",
        "simulate --device cuda:9",
        "simulate --stop estimate",
        "simulate --dim 3 --theta 1 2",
        "simulate --trials 10000000000000",
        "plan --dim 5 --epsilon 0 --delta 0.05",
        "compare absent.csv --target y",
        "compare . --target y",
    ],
)
def test_errors_are_one_line(torchband, command):
    status, out, err = torchband(command)
    assert (status > 0, out, err.count("\n")) == (True, "", 1)


@pytest.mark.parametrize(
    ("stop", "arms"),
    [("best-action", "--arms a.csv"), ("estimate", "--arms a.csv"), ("estimate", "")],
)
def test_next_leads_from_a_header_to_an_answer(torchband, tmp_path, stop, arms):
    log, random = "dose,heat,yield\n", np.random.default_rng(0)
    for _ in range(20):
        report = json.loads(
            torchband(f"next l.csv {NEXT} --stop {stop} {arms} --count 30 --json", l=log, a=ARMS)[1]
        )
        assert (tmp_path / "l.csv").read_text() == log
        for dose, heat in (entry["values"].values() for entry in report["next"]):
            log += f"{dose},{heat},{2 * dose - heat + random.normal(0, 0.3)}\n"
        if report["done"]:
            break
    assert report["accuracy"] <= 0.1
    if stop == "estimate":
        assert report["answer"]["values"] == pytest.approx({"dose": 2, "heat": -1}, abs=0.1**0.5)
    else:
        assert report["answer"] == {"arm": 0, "label": "dry", "values": {"dose": 1, "heat": 0}}
    assert "You may stop" in torchband(f"next l.csv {NEXT} --stop {stop} {arms}")[1]


@pytest.mark.parametrize(
    ("log", "arms", "message"),
    [
        ("name,dose,heat,yield\ndry,1,0,2\n", ARMS, "Measure next"),
        ("dose,yield\n", ARMS, "l.csv, line 1: no column 'Heat'"),
        ("dose,heat,age,yield\n1,0,7,2\n", ARMS, "no column 'age'"),
        ("dose,heat,remark,yield\n1,0,fine,2\n", ARMS, "left out column 'remark'"),
        ("dose,heat,yield\n", ARMS + "1,four,2\n3,Total,4\n", "delete it if it is a total"),
        ("dose,hot,yield\n", "dose,hot\n1,FALSE\n1,TRUE\n", "column 'hot': 'FALSE' is not"),
        ("dose,conc,yield\n", "dose,conc\n1,10%\n1,50%\n", "column 'conc': '10%' is not"),
        ("dose,tin,yield\n", "dose,tin\n1,big\n1,small\n2,big\n", "column 'tin': 'big' is not"),
        ("dose,heat,yield\n", "dose,heat\n", "at least one arm"),
        ("dose,heat,yield\n", ARMS + "l,typo,1\n", "line 5, column 'Heat'"),
    ],
)
def test_next_matches_columns_by_name(torchband, log, arms, message):
    _, out, err = torchband(f"next l.csv {NEXT} --stop best-action --arms a.csv", l=log, a=arms)
    assert message in out + err


def test_next_takes_numeric_labels_by_flag(torchband):
    command = f"next l.csv {NEXT} --stop estimate --arms a.csv --label id --json"
    out = torchband(command, l="id,dose,yield\n", a="id,dose\n101,1\n102,3\n")[1]
    assert json.loads(out)["next"] == [{"arm": 1, "label": "102", "values": {"dose": 3}}]


def test_compare_says_when_the_penalty_decides(torchband):
    data, command = "x,y\n0,0\n0.01,2\n0.02,4.1\n0.03,6\n", "compare d.csv --target y --regularizer"
    assert "smaller --regularizer" in torchband(f"{command} 0.0001", d=data)[2]
    assert torchband(f"{command} 0")[2] == ""
