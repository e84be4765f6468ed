import csv
import os

from hypothesis import example, given
from hypothesis import strategies as st

from lightning_recon.io.tables import read_table, write_table

NAMES = st.text("=+-@\t\r\n' \",1aé") | st.binary().filter(lambda raw: b"\0" not in raw).map(os.fsdecode)


@given(names=st.lists(NAMES, max_size=8))
@example(names=["=1+1", "+1", "-1", "@a", "\t=1", "\r=1", " =1", "'=1", "'a", os.fsdecode(b"caf\xe9")])
def test_no_name_is_a_formula_and_each_is_read_back(tmp_path, names):
    path = tmp_path / "table.csv"
    write_table(path, ["name", "score"], ({"name": name, "score": -1.5} for name in names))
    assert read_table(path) == [["name", "score"], *([name, "-1.5"] for name in names)]
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            assert not row["name"].lstrip(" \n").startswith(tuple("=+-@\t\r"))
            assert float(row["score"]) == -1.5
