"""Reading `.nl` files."""

import struct

import casadi as ca
import numpy as np
import pyomo.environ as pe
import pytest
from numpy.testing import assert_allclose
from pyomo.repn.plugins.nl_writer import NLWriter

import trsqp_ampl
from bridges.models import blend
from trsqp_ampl._graph import graph_of
from trsqp_ampl._problem import Problem
from trsqp_ampl._reader import read


def with_objective(expression, before="", tail="b\n3\n3\n", objectives=1):
    """A file with two variables. Spaces in the expression stand for new lines."""
    header = (
        f"g3 1 1 0\n 2 0 {objectives} 0 0\n 0 1\n 0 0\n 0 2 0\n 0 0 0 1\n 0 0 0 0 0\n 0 0\n 0 0\n"
        " 0 0 1 0 0\n"
    )
    return (header + before + "O0 0\n" + expression.replace(" ", "\n") + "\n" + tail).encode()


def in_binary(text, order="<"):
    """The same file in AMPL's default form."""
    *header, body = text.decode().split("\n", 10)
    header[0], header[5] = "b" + header[0][1:], f" 0 0 {1 if order == '<' else 2} 1"
    parts, segment = ["\n".join([*header, ""]).encode()], ""
    for line in body.splitlines():
        if line[0].isalpha():
            segment, words = line[0], line[1:].split()
            letter, codes = segment, "d" if segment == "n" else "iii"
        elif segment in "rb":
            letter, words, codes = line[0], line[1:].split(), "dd"
        else:
            letter, words, codes = "", line.split(), "id"
        parts.append(letter.encode())
        for code, word in zip(codes, words, strict=False):
            if word[0].isalpha():
                parts.append(struct.pack(f"{order}i", len(word)) + word.encode())
            else:
                parts.append(struct.pack(order + code, float(word) if code == "d" else int(word)))
    return b"".join(parts)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.nl"


@pytest.fixture
def text(path):
    m = blend(pe.maximize)
    m.scaling_factor = pe.Suffix(direction=pe.Suffix.EXPORT)
    m.scaling_factor[m.plant.total] = 0.5
    m.write(str(path))
    return path.read_bytes()


def evaluate(model, x):
    problem, x = Problem(model.trees, model.sense), np.array(x, float)
    return problem.objective(x), problem.gradient(x), problem.constraints(x)


A, B = 0.7, 0.4
UNARY = {
    13: np.floor, 14: np.ceil, 15: abs, 16: np.negative, 37: np.tanh, 38: np.tan, 39: np.sqrt,
    40: np.sinh, 41: np.sin, 42: np.log10, 43: np.log, 44: np.exp, 45: np.cosh, 46: np.cos,
    47: np.arctanh, 49: np.arctan, 50: np.arcsinh, 51: np.arcsin, 53: np.arccos, 34: lambda _: 0,
}  # fmt: skip
BINARY = {
    0: A + B, 1: A - B, 2: A * B, 3: A / B, 4: A % B, 5: A**B, 6: A - B, 20: 1, 21: 1, 22: 0,
    23: 0, 24: 0, 28: 1, 29: 1, 30: 1, 48: np.arctan2(A, B),
}  # fmt: skip
VALUES = {
    **{f"o{code} v0": function(A) for code, function in UNARY.items()},
    **{f"o{code} v0 v1": value for code, value in BINARY.items()},
    "o52 o0 v0 s1": np.arccosh(A + 1),
    "o11 3 v0 v1 l2": B,
    "o12 3 v0 v1 n-2e0": A,
    "o54 3 v0 v1 v1": A + 2 * B,
    "o70 2 v0 n0": 0,
    "o71 2 v0 n0": 1,
    "o35 o22 v0 v1 n1 o35 o22 v1 v0 n2 n3": 2,
    "o0 v1 " * 50_000 + "v0": A + 50_000 * B,
}


def test_every_operator(path):
    for expression, expected in VALUES.items():
        path.write_bytes(with_objective(expression))
        assert evaluate(read(path), [A, B])[0] == pytest.approx(expected), expression


def derivatives(model, x):
    """The objective's value, gradient and Hessian."""
    problem, x = Problem(model.trees, model.sense), np.array(x, float)
    return problem.objective(x), problem.gradient(x), problem.hessian(x, np.zeros(0)).toarray()


def test_every_operators_derivatives_agree_with_differences(path):
    x, steps = np.array([A, B]), 1e-5 * np.eye(2)
    for expression in [*list(VALUES)[:-1], "o5 v0 n2", "o5 v0 n-1.5", "o5 n3 v1", "o3 n2 v0"]:
        path.write_bytes(with_objective(f"o2 o41 o2 v0 v1 {expression}"))
        model = read(path)
        for order in (0, 1):
            ahead, behind = (
                np.array([derivatives(model, x + sign * step)[order] for step in steps])
                for sign in (1, -1)
            )
            found = derivatives(model, x)[order + 1]
            assert_allclose(found, (ahead - behind) / 2e-5, atol=1e-7, err_msg=expression)


def test_long_gradients_give_the_same_hessian(path):
    m, x = pe.ConcreteModel(), np.linspace(0, 1, 60)
    m.x = pe.Var(range(60))
    first, second = sum(m.x[i] for i in range(40)), sum(i * m.x[i] for i in range(20, 60))
    m.cost = pe.Objective(expr=first**2 + first * second + m.x[0] ** 2)
    m.write(str(path))
    a, b = np.arange(60) < 40, np.arange(60) * (np.arange(60) >= 20)
    expected = 2 * np.outer(a, a) + np.outer(a, b) + np.outer(b, a) + np.diag([2] + [0] * 59)
    assert_allclose(derivatives(read(path), x)[2], expected)


@pytest.mark.parametrize("power", ["o5 n0 v1", "o5 o3 n0 v0 v1", "o5 o2 n0 v0 v1"])
@pytest.mark.parametrize("exponent", [0.3, 1, 2.5])
def test_a_power_of_zero_is_constant_in_its_exponent(power, exponent, path):
    path.write_bytes(with_objective(f"o2 v0 o0 v1 {power}"))
    _, gradient, hessian = derivatives(read(path), [2, exponent])
    assert_allclose([gradient, *hessian], [[exponent, 2], [0, 1], [1, 0]])


def test_a_dose_response_fit_with_a_zero_dose(path):
    m = pe.ConcreteModel()
    m.half, m.hill = (pe.Var(initialize=1, bounds=(0.1, 9)) for _ in range(2))
    misfits = (1 / (1 + (d / m.half) ** m.hill) - 1 / (1 + (d / 2) ** 0.7) for d in range(6))
    m.misfit = pe.Objective(expr=sum(misfit**2 for misfit in misfits))
    m.write(str(path))
    assert trsqp_ampl.solve(path).x == pytest.approx([2, 0.7], rel=1e-4)


def test_a_recursion_with_a_branch_in_each_step_grows_linearly(path):
    m, steps = pe.ConcreteModel(), 200
    m.x = pe.Var()
    m.level, level = pe.Expression(range(steps)), m.x
    for k in range(steps):
        m.level[k] = pe.Expr_if(level >= 0, -0.99 * level, -1.01 * level)
        level = m.level[k]
    m.cost = pe.Objective(expr=level**2)
    m.write(str(path))
    assert graph_of(read(path).trees).codes.size <= 4 * steps
    square = (0.99 * 1.01) ** steps
    assert_allclose(np.hstack([*map(np.ravel, derivatives(read(path), [1]))]) / square, [1, 2, 2])


@pytest.mark.parametrize(
    "branch", ["ninf", "n-Infinity", "o2 v1 ninf", "o44 o2 n1e9 v0", "o3 v1 n0"]
)
def test_a_branch_may_hold_infinity(branch, path):
    path.write_bytes(with_objective(f"o35 o29 v0 n0 o2 v0 v1 o5 {branch} n2"))
    value, gradient, hessian = derivatives(read(path), [2, 3])
    assert_allclose([value, *gradient, *hessian.ravel()], [6, 3, 2, 0, 1, 1, 0])


def test_a_file_may_have_no_variable(path):
    m = pe.ConcreteModel()
    m.x = pe.Var(initialize=3)
    m.x.fix()
    m.cost, m.cap = pe.Objective(expr=m.x**2), pe.Constraint(expr=m.x <= 5)
    with path.open("w", newline="") as file:
        NLWriter().write(m, file, skip_trivial_constraints=False)
    model = read(path)
    assert evaluate(model, [])[0] == 9 and model.limits[1] - evaluate(model, [])[2] == [2]


def test_linear_rows_are_known(text, path):
    problem = Problem(read(path).trees, 1)
    assert problem.linear_rows.tolist() == [False, False, False, True]


def test_a_branch_that_is_not_taken_leaves_no_nan_in_the_derivatives(path):
    path.write_bytes(with_objective("o35 o29 v0 n0 o2 v1 o39 v0 o2 v1 o39 o16 v0"))
    for x in (4, -4):  # if x > 0 then y √x else y √−x
        assert_allclose(evaluate(read(path), [x, 3])[1], [0.75 * np.sign(x), 2])


def test_a_branch_guards_its_defined_variables_and_inner_operators_too(path):
    path.write_bytes(with_objective("o35 o29 v0 n0 o50 v2 o2 v0 v1", before="V2 0 0\no39\nv0\n"))
    assert_allclose(evaluate(read(path), [-4, 3])[1], [3, -4])
    assert_allclose(evaluate(read(path), [4, 3])[1], [0.25 / np.sqrt(5), 0])


def test_a_limit_may_be_spelt_as_infinite(path):
    path.write_bytes(with_objective("o1 v0 v1", tail="b\n0 2 Infinity\n0 -inf 5\n"))
    assert trsqp_ampl.solve(path).x == pytest.approx([2, 5])


def test_a_defined_variable_has_a_linear_part(path):
    path.write_bytes(with_objective("o2 v2 v2", before="V2 1 0\n1 3\no41\nv0\n"))
    assert evaluate(read(path), [A, B])[0] == pytest.approx((3 * B + np.sin(A)) ** 2)


@pytest.mark.parametrize("form", [bytes, in_binary])
def test_casadis_reader_agrees_where_it_can_read(form, path):
    blend(pe.maximize).write(str(path))
    path.write_bytes(form(path.read_bytes()))
    ours, theirs, x = read(path), ca.NlpBuilder(), [0.3, 1.1, 2.3, -0.7, 1.9]
    theirs.import_nl(str(path))
    f, g = ca.Function("f", [ca.vcat(theirs.x)], [theirs.f, ca.vcat(theirs.g)])(x)
    assert_allclose(np.r_[*evaluate(ours, x)[::2]], np.r_[float(f), g.full().ravel()])
    assert_allclose(ours.limits, [theirs.g_lb, theirs.g_ub])
    assert_allclose([*ours.bounds, ours.start], [theirs.x_lb, theirs.x_ub, theirs.x_init])


@pytest.mark.parametrize(
    "form",
    [
        in_binary,
        lambda text: in_binary(text, ">"),
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: text.replace(b"\n", "\t# größe\n".encode()),
        lambda text: text.decode().encode("utf-8-sig"),
        lambda text: text.decode().encode("utf-16"),
    ],
)
def test_every_form_of_a_file_has_the_same_answer(form, text, path):
    path.write_bytes(form(text))
    assert trsqp_ampl.solve(path).objective == pytest.approx(-62)


@pytest.mark.parametrize("form", [bytes, in_binary])
def test_a_file_cut_anywhere_is_refused(form, text, path):
    content = form(text)
    for length in range(2, len(content)):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"model\.nl.* cut short"):
            read(path)


def test_only_the_first_objective_counts(path):
    tail = "O1 1\no2\nn9\nv0\nb\n3\n4 0\nG1 1\n0 5\n"
    path.write_bytes(with_objective("o5 o1 v0 n3 n2", tail=tail, objectives=2))
    with pytest.warns(UserWarning, match="first of 2 objectives"):
        assert trsqp_ampl.solve(path).x == pytest.approx([3, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"var x;\nminimize f: x^2;\n", "not an .nl file"),
        (with_objective("v0").replace(b" 2 0 1", b" two 0 1"), "line 2 must hold"),
        (with_objective("v0").replace(b" 2 0 1", b" 9999999999 0 1"), "cut short"),
        (with_objective("v0").replace(b" 0 2 0", b" 0 7 0"), "contradict"),
        (with_objective("o64 2 n1 n0 n2 v0"), "line 12: .* piecewise-linear"),
        (with_objective("o99 v0"), "operator o99"),
        (with_objective("o2 v0 n1,5"), "line 14: 'n1,5' is not"),
        (with_objective("v2"), "'v2' is not defined"),
        (with_objective("v0", before="x1\n2 3\n"), "line 12: the index in '2 3'"),
        (with_objective("v0", before="x2\n0 3\n"), "'x2' lacks lines"),
        (with_objective("v0", before="x1\n0.5 3\n"), "not an index and a number"),
        (with_objective("v0", before="V2 0 0\nv2\n"), "'v2' is not defined"),
        (with_objective("v2", before="V2 1 0\n2 1\nn0\n"), "linear part of 'V2 1 0'"),
        (with_objective("o2 v0"), "operand is missing after 'v0'"),
        (with_objective("v0 v1"), "'v1' does not begin a segment"),
        (with_objective("nnan"), "'nnan' is not"),
        (with_objective("v0", tail="b\n0 1\n3\n"), "'0 1' is not a limit"),
        (with_objective("o54 0"), "length of a list"),
        (with_objective("o2 v0 7"), "where an operand should"),
        (with_objective("v0", before="O0 0\nv1\n"), "'O0 0' comes twice"),
        (in_binary(with_objective("o64 v0")), "piecewise-linear"),
        (with_objective("v0 Q"), "'Q' does not begin a segment"),
        (with_objective("v0", before="F0 1 -1 gsl_erf\n"), "imported functions: gsl_erf"),
        (with_objective("v0", before="S0 1 sosno\n0 1\n"), "special ordered sets"),
        (with_objective("v0", before="L0\n"), "logical"),
        (with_objective("v0", tail="b\n5 1 1\n3\n"), "'5 1 1' is not a limit"),
    ],
)
def test_what_cannot_be_read_is_named(content, message, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=rf"model\.nl.*{message}"):
        read(path)
