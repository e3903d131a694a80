"""The lines of a binary `.nl` file. A loop finds where its records lie, and NumPy reads them."""

import struct

import numpy as np

from trsqp_ampl._arrays import Array, ranges
from trsqp_ampl._lines import FIRST_LETTER, MOST_FIELDS, Lines, imported_function
from trsqp_ampl._operators import ARITIES, LISTS, SQUARE, refusal

# The fields after each letter, as `struct` writes them. The kind of a limit is a digit, which is
# also the line's first number, "c". The lines of tables have no letter; they go by the signs here.
FIELDS = {
    "S": "iii", "V": "iii", "C": "i", "L": "i", "O": "ii", "d": "i", "x": "i", "r": "", "b": "",
    "k": "i", "J": "ii", "G": "ii", "o": "i", "v": "i", "n": "d", "l": "i", "s": "h",
    "0": "cdd", "1": "cd", "2": "cd", "3": "c", "4": "cd", "5": "cii",
    "#": "i", "&": "id", "%": "ii",
}  # fmt: skip
COUNT, PAIR, INTEGER_PAIR = b"#&%"
# For each letter that a table follows: the byte at which its length stands, and its lines' form.
TABLES = {
    **dict.fromkeys(b"VJGS", (5, PAIR)), **dict.fromkeys(b"dx", (1, PAIR)), ord("k"): (1, COUNT)
}  # fmt: skip
REAL_SUFFIX = 4  # a bit of a suffix's kind
OPERATOR, SUFFIX, FUNCTION = b"oSF"

SIZES, COUNTS = np.zeros((2, 256), np.intp)
for _form, _fields in FIELDS.items():
    SIZES[ord(_form)] = _form.isalpha() + struct.calcsize(f"={_fields}")
    COUNTS[ord(_form)] = len(_fields)
PLAIN_SIZES = [SIZES.item(i) if i in b"CLOrbvnls012345" else 0 for i in range(256)]


def binary_lines(body: bytes, order: str) -> Lines:
    try:
        records, tables, suffixes = _scan(body, order)
    except struct.error:
        raise EOFError from None
    codes = np.frombuffer(body + bytes(8), np.uint8)
    offsets = np.array(records, np.intp)
    starts, lengths, kinds = np.array(tables, np.intp).reshape(-1, 3).T
    kinds = kinds.repeat(lengths)
    rows = starts.repeat(lengths) + ranges(0 * starts, lengths) * SIZES[kinds]
    forms, offsets = np.concatenate([codes[offsets], kinds]), np.concatenate([offsets, rows])
    in_order = offsets.argsort(kind="stable")
    forms, offsets = forms[in_order], offsets[in_order]
    letters = (forms * (forms >= FIRST_LETTER)).astype(np.uint8)
    numbers = _numbers(codes, forms, offsets + (letters > 0), order)
    return Lines(letters, MOST_FIELDS * np.arange(forms.size), COUNTS[forms], numbers, suffixes)


def _scan(body: bytes, order: str) -> tuple[list[int], list[int], list[str]]:
    """The offsets of the records; each table's offset, length and form; the suffixes' names."""
    integer, sizes = struct.Struct(f"{order}I").unpack_from, SIZES.tolist()
    scalar = set((ARITIES[:SQUARE] > 0).nonzero()[0].tolist())
    records: list[int] = []
    tables: list[int] = []
    suffixes, at, end = [], 0, len(body)
    while at < end:
        records.append(at)
        if size := PLAIN_SIZES[letter := body[at]]:
            at += size
        elif letter == OPERATOR:
            (code,), at = integer(body, at + 1), at + 5
            if code in LISTS:
                tables += at, 1, COUNT
                at += 4
            elif code not in scalar:  # what follows it cannot be read
                raise ValueError(refusal(code))
        elif letter in TABLES:
            (place, form), start = TABLES[letter], at + sizes[letter]
            (length,) = integer(body, at + place)
            if letter == SUFFIX:
                suffixes.append(_word(body, start - 4, order))
                form = PAIR if integer(body, at + 1)[0] & REAL_SUFFIX else INTEGER_PAIR
                start += len(suffixes[-1])
            tables += start, length, form
            at = start + length * sizes[form]
        elif letter == FUNCTION:
            raise imported_function(_word(body, at + 13, order))
        else:
            raise ValueError(f"byte {at} after the header begins nothing that is known")
    if at > end:
        raise EOFError
    return records, tables, suffixes


def _word(body: bytes, at: int, order: str) -> str:
    (length,) = struct.unpack_from(f"{order}I", body, at)
    return struct.unpack_from(f"{length}s", body, at + 4)[0].decode("latin-1")


def _numbers(codes: Array, forms: Array, offsets: Array, order: str) -> Array:
    # For each type, the number that begins at each byte
    views = {
        kind: np.ndarray(codes.size - 8, order + kind, codes.data, strides=(1,)) for kind in "idh"
    }
    views["c"] = codes - ord("0")
    numbers = np.zeros((forms.size, MOST_FIELDS))
    for form in np.bincount(forms).nonzero()[0].tolist():
        lines = (forms == form).nonzero()[0]
        at = offsets[lines]
        for place, kind in enumerate(FIELDS[chr(form)]):
            numbers[lines, place] = views[kind][at]
            at += views[kind].itemsize
    return numbers.ravel()
