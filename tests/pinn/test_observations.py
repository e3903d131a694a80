import numpy as np
import pytest

from trsqp_pinn import PDE

PLAIN = "x,t,u\n0.5,0,1234.5\n2,0.25,-0.001\n"


def read(tmp_path, content, fields=("u",), **more):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    domain, path = {"x": (0, 2), "t": (0, 1)}, tmp_path / "data.csv"
    pde = PDE(domain=domain, fields=fields, equation=lambda p: p.u, observations=path, **more)
    return {name: column.tolist() for name, column in pde.observations.items()}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN + "1,0.5,\n1,0.6,NaN\n",
        PLAIN.replace("u\n", "u\nm,1/s,°C\n"),
        PLAIN.replace("u\n", "u\n[1],(s),-\n"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r").rstrip(),
        "sep=;\nX;T;U (°C)\n0,5;0;1.234,5\n;;\n2;0,25;-1,0E-03\n".encode("cp1252"),
        'Run 4: u on x and t\n\n,t [s],note,u,x,\n0,0,"a,\nb","1,234.5",.5,\n1,0.25,,−1e-3,2,\n',
        "# x t u\n 5.0D-01   0.0  1234.5\n# a pause\n 2.0\t0.25 -0.001\n",
        '"x", "t", "u"\n"0,5", "0", "1 234,5"\n"x", "t", "u"\n"2", "0,25", "-0,001"\n',
    ],
)
def test_files_as_people_save_them(content, tmp_path):
    assert read(tmp_path, content) == {"x": [0.5, 2], "t": [0, 0.25], "u": [1234.5, -0.001]}


def test_a_loggers_titles_are_mapped_to_names(tmp_path):
    content = "Depth (m);Elapsed;u;TC 1;TC 1 sd\nm;s;V;K;K\n0,5;0;9;293,5;0,1\n1;1;9;;\n"
    columns = {"x": "Depth", "t": "elapsed", "u": "TC 1", "u_sigma": "TC 1 sd"}
    found = read(tmp_path, content, columns=columns)
    assert found == {"x": [0.5], "t": [0], "u": [293.5], "u_sigma": [0.1]}
    with pytest.raises(ValueError, match="no line that names the columns Depth, elapsed and TC 2"):
        read(tmp_path, content, columns=columns | {"u": "TC 2"})


def test_a_title_may_be_spelt_as_words(tmp_path):
    assert read(tmp_path, "X,T,U,U Sigma\n1,0,2,0.1\n")["u_sigma"] == [0.1]


def test_one_of_several_fields_may_be_missing(tmp_path):
    found = read(tmp_path, "x,t,u,U\n0,0,1,\n1,1,NA,2\n", fields=("u", "U", "w"))
    np.testing.assert_array_equal([found["u"], found["U"]], [[1, np.nan], [np.nan, 2]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "\n1,0.5,high\n", "line 5: u is 'high'"),
        (PLAIN + "1,0.5,1e999\n", "line 4: u is '1e999'"),
        (PLAIN + "1,,3\n", "line 4: t is ''"),
        ("x,t,u,u_sigma\n1,0,2,\n", "line 2: u_sigma is ''; it must be positive"),
        ("x,t,u\n1,0,high\n1,0,2\n", "line 2: u is 'high'"),
        (PLAIN + "1,0.5\n", "line 4: it has 2 cells"),
        (PLAIN + "1,0,5,3\n", "line 4: it has 4 cells"),
        (PLAIN + "1,30,3\n", r"line 4: t is 30, outside the domain's \[0, 1\]"),
        (PLAIN + '1,0,"3\n1,0,3\n', "line 4: a quote"),
        (PLAIN + '1,"0,5",3\n', "line 4: t is '0,5'.*decimal mark"),
        ("x;t;u\n1;0;1,234\n", "line 2: '1,234' is ambiguous"),
        ("x,t,u,u\n1,0,1,2\n", "line 1: two columns are named u"),
        ("x,time,u\n1,0,1\n", "no line that names the columns x, t and u"),
        ("x,t,u\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_row_is_named_by_its_line(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
