import csv

import polars as pl
import pytest

from shelljax.errors import InputError
from shelljax.tables import TableWriter, terminal_text


@pytest.mark.parametrize(
    ("name", "load"),
    [("o.csv", pl.read_csv), ("o.csv.gz", pl.read_csv), ("o.parquet", pl.read_parquet)],
)
def test_sections(tmp_path, name, load):
    with TableWriter(tmp_path / name) as writer:
        for reverse, parts in ((False, [[0], [1]]), (True, [[5, 4], [3, 2]]), (False, [[6]])):
            writer.section(reverse)
            for part in parts:
                writer.write(pl.DataFrame({"x": part}))
    assert load(tmp_path / name)["x"].to_list() == list(range(7))
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_formulas_are_escaped_and_numbers_are_not(tmp_path):
    with TableWriter(tmp_path / "o.csv") as writer:
        writer.write(pl.DataFrame({"=1+1": ["@a", " -b", "c,d"], "x": [-1, 2, 3]}))
    rows = list(csv.reader((tmp_path / "o.csv").read_text().splitlines()))
    assert rows == [["'=1+1", "x"], ["'@a", "-1"], ["' -b", "2"], ["c,d", "3"]]


def test_a_failure_keeps_the_old_file(tmp_path):
    (path := tmp_path / "o.csv").write_text("old")
    with pytest.raises(KeyError), TableWriter(path) as writer:
        writer.write(pl.DataFrame({"x": [1]}))
        raise KeyError
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_link_and_its_files_permissions_are_kept(tmp_path):
    (path := tmp_path / "o.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to(path)
    with TableWriter(link) as writer:
        writer.write(pl.DataFrame({"x": [1]}))
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("x\n1\n", 0o600)


@pytest.mark.parametrize("name", [".", "absent/o.csv"])
def test_an_unwritable_path(tmp_path, name):
    with pytest.raises(InputError, match="Cannot write"), TableWriter(tmp_path / name):
        pass


def test_terminal_text():
    assert terminal_text("°C\x1b[2J\n\u202e") == "°C\\x1b[2J\\n\\u202e"
