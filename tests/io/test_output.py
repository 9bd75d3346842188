import csv
from io import StringIO
from typing import Literal

import numpy as np
import pydantic
import pytest

from estimation import io


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = io.write_text(tmp_path / "new" / "a.txt", "old")
    with pytest.raises(KeyboardInterrupt), io.open_output(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_an_input_is_never_overwritten(tmp_path, link):
    source = io.write_text(tmp_path / "in.csv", "data")
    getattr(tmp_path / "out.csv", link)(source)
    with pytest.raises(ValueError, match="also an input"):
        io.write_text(tmp_path / "out.csv", "result", inputs=[source])
    assert source.read_text() == "data"


def test_tables_keep_stamps_exact_and_text_inert(tmp_path):
    t = 1.7e9 + np.arange(4) / 300
    texts = ["=1+1", " @SUM(A1)", 'a,"b"\nc', "x;=2"]
    columns = {"t": t, "acc": -np.ones((4, 3)), "a,b": np.eye(4, 2), "=name": texts}
    with io.write_table(tmp_path / "a.csv", columns).open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["t", "acc_x", "acc_y", "acc_z", "a", "b", "'=name"]
    assert [float(row[0]) for row in rows] == t.tolist()
    assert rows[0][1] == "-1"
    assert [row[-1] for row in rows] == ["'=1+1", "' @SUM(A1)", 'a,"b"\nc', "x;=2"]
    with pytest.raises(ValueError, match="one length"):
        io.write_table(tmp_path / "a.csv", {"a": [1], "b": [1, 2]})


def test_rows_are_flushed_one_by_one():
    seen = []

    class Stream(StringIO):
        def flush(self):
            seen.append(self.getvalue())

    io.RowWriter(Stream(), ["t", "a", "b"]).write(0.5, np.array([1.0, -2.0]))
    assert seen[:2] == ["t,a,b\n", "t,a,b\n0.5,1.0,-2.0\n"]


@pytest.mark.parametrize("name", ["a.json", "a.toml"])
def test_documents_round_trip_and_check_their_kind(tmp_path, name):
    matrix = np.array([[1 / 3, np.nan], [1e-300, 2]])
    path = io.save_document(tmp_path / name, {"fit": {"m": matrix}}, format="demo", version=2)
    document = io.load_document(path, format="demo", version=3)
    assert document["version"] == 2
    np.testing.assert_array_equal(np.asarray(document["fit"]["m"], float), matrix)
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        io.load_document(path, format="demo", version=1)
    with pytest.raises(ValueError, match="its format is 'demo'"):
        io.load_document(path, format="other")


class Wheel(pydantic.BaseModel):
    radius: pydantic.PositiveFloat = 1.0


class Robot(pydantic.BaseModel):
    version: Literal[1] = 1
    name: str
    wheels: list[Wheel] = []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_configs_in_any_encoding(tmp_path, encoding, newline):
    text = newline.join(["# Größe", 'name =\u00a0"cart"', "[[wheels]]", "radius = 0.07"])
    path = io.write_bytes(tmp_path / "a.toml", text.encode(encoding))
    assert io.load_config(path, Robot) == Robot(name="cart", wheels=[Wheel(radius=0.07)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('nmae = "a"', r"unknown key nmae \(did you mean name\?\)"),
        ('name = "a"\n[[wheels]]\nraduis = 1', r"wheels\[0\].raduis \(did you mean radius"),
        ('name = "a"\n[[wheels]]\nradius = -1', r"wheels\[0\].radius: .* than 0 \(got -1\)"),
        ("version = 2\nother = 1", "version 2 is newer"),
        ("name = “a”", "line 1.*straight quotes"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested deeper"),
        ("a = " + "[" * 40 + "]" * 40, "nested deeper"),
        ("a." * 100_000 + "a = 1", "nested deeper"),
        ("#" * 2**23, "more than the limit"),
    ],
    ids=range(9),
)
def test_config_mistakes_are_named_on_one_line(tmp_path, text, message):
    with pytest.raises(ValueError, match=message) as error:
        io.load_config(io.write_text(tmp_path / "a.toml", text), Robot)
    assert "\n" not in str(error.value)
