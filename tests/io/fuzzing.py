"""Damaged copies of a valid file, for checking that only our own error comes out."""

import re
import warnings

from hypothesis import strategies as st

from nonsmooth_jax.io import FileFormatError, FileFormatWarning

ODD_PIECES = [
    "", " ", "\n", "\t", "\r", "\0", '"', "'", ",", ";", ":", "$", "*", "#", "-", "nan", "inf",
    "-inf", "1e999", "1e308", "-1e30", "1_0", "1,5", "0", "-1", "9" * 30, "é", "²", "٣", "\ufeff",
]  # fmt: skip


@st.composite
def damaged(draw, text, extra=()):
    """The text with a few words or separators replaced, inserted or cut off."""
    pieces = re.findall(r"[\w.]+|\W", text)
    replacements = st.sampled_from([*ODD_PIECES, *extra, *sorted(set(pieces))])
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(pieces)))
        pieces[start : start + draw(st.sampled_from([0, 1, 1, 1, 5, 1000]))] = [draw(replacements)]
    return "".join(pieces).encode()


def read_or_none(read, path, data):
    path.write_bytes(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", FileFormatWarning)
        try:
            return read(path)
        except FileFormatError as error:
            assert str(error).startswith(str(path))
            return None
