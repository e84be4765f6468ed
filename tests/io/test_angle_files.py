import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lightning_recon.errors import InputError
from lightning_recon.io.ct.angle_table import angles_in_text


@given(
    start=st.sampled_from([-60, 0, 10]),
    step=st.sampled_from([0.5, 1, 2, 111.25]),
    first_index=st.sampled_from([None, 0, 1]),
    separator=st.sampled_from([",", ", ", ";", "\t", "   ", ": "]),
    titled=st.booleans(),
    decimal_comma=st.booleans(),
)
def test_a_column_with_or_without_an_index(start, step, first_index, separator, titled, decimal_comma):
    angles = start + step * np.arange(12)
    words = [
        f"{angle:.2f}".replace(".", "," if decimal_comma and "," not in separator else ".")
        for angle in angles
    ]
    rows = [[word] if first_index is None else [str(n + first_index), word] for n, word in enumerate(words)]
    rows = [["view", "angle (deg)"][-len(rows[0]) :]] * titled + rows
    assert angles_in_text("a", "\n".join(map(separator.join, rows))) == pytest.approx(angles)


@pytest.mark.parametrize(
    ("text", "angles"),
    [
        ("0,0\n1,45\n2,90", [0, 45, 90]),
        ("0,0\n1,0\n2,0", [0, 1, 2]),
        ("0,01\n1,02\n2,03", [0.01, 1.02, 2.03]),
        (",0\n0,0.0\n1,4.5", [0, 4.5]),
        (",theta\n0,0.0\n1,4.5", [0, 4.5]),
        ("Scan 12\nn;theta;time\n1;0;0,3\n2;45;0,7", [0, 45]),
        ("θ\n---\n 0°\n45°", [0, 45]),
    ],
)
def test_tables_as_programs_write_them(text, angles):
    assert angles_in_text("a", text) == pytest.approx(angles)


@pytest.mark.parametrize(
    "damaged", ["O.5", "l0", "x0.5", "--60", "O", "?", "nan", "#VALUE!", "\ufffd5", "0.5x"]
)
@pytest.mark.parametrize("header", ["", "angle\n"])
def test_a_damaged_first_number_is_no_header(damaged, header):
    with pytest.raises(InputError, match=f"line {1 + bool(header)}"):
        angles_in_text("a", f"{header}{damaged}\n20\n40\n")


@pytest.mark.parametrize(
    "text",
    [
        "0 0.3\n45 0.7\n90 0.9",
        "1 0\n2\n3 90",
        "0,5\n1,125\n2,25",
        "n,angle\n1,\n2,",
        "n;angle\n1;5\n2;9\nSum;14",
    ],
)
def test_a_table_that_leaves_a_doubt_is_refused(text):
    with pytest.raises(InputError):
        angles_in_text("a", text)
