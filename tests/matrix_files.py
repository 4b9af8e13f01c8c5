"""Writers of other programs' matrix files, from the descriptions of their formats."""

import numpy as np
import scipy.sparse as sp


def petsc(matrix, integer=">i4"):
    rows = sp.csr_array(matrix)
    head = [1211216, *rows.shape, rows.nnz, *np.diff(rows.indptr), *rows.indices]
    values = rows.data.astype(rows.dtype.newbyteorder(">"))
    return np.array(head, integer).tobytes() + values.tobytes()


def harwell_boeing(matrix):
    """The lower triangle, in fields that leave no blank before a minus sign."""
    lower = sp.csc_array(np.tril(matrix))

    def cards(numbers, form, each):
        fields = [format(number, form).replace("E", "D") for number in numbers]
        return ["".join(fields[k : k + each]) for k in range(0, len(fields), each)]

    parts = [
        cards(lower.indptr + 1, "2d", 40),
        cards(lower.indices + 1, "1d", 80),
        cards(lower.data.view(float), "24.16E", 3),
    ]
    counts = [len(part) for part in parts]
    kind = "CHA" if lower.dtype == complex else "RSA"
    header = [
        "A test matrix".ljust(72) + "TEST",
        "".join(f"{count:14}" for count in [sum(counts), *counts, 0]),
        kind.ljust(14) + "".join(f"{size:14}" for size in [*lower.shape, lower.nnz, 0]),
        "(40I2)          (80I1)          (1P,3D24.16)",
    ]
    return "\n".join([*header, *parts[0], *parts[1], *parts[2], ""])


def octave(matrix, name="H"):
    entries = sp.csc_array(matrix).tocoo()
    is_complex = entries.dtype == complex
    lines = [f"# name: {name}", f"# type: sparse {'complex ' * is_complex}matrix"]
    lines += [f"# nnz: {entries.nnz}", f"# rows: {len(matrix)}", f"# columns: {len(matrix)}"]
    for row, column, z in zip(entries.row, entries.col, entries.data.tolist(), strict=True):
        lines.append(f"{row + 1} {column + 1} {f'({z.real},{z.imag})' if is_complex else z}")
    return "\n".join([*lines, "", "", ""])


def mathematica(matrix):
    def number(z):
        return f"{z.real} + \n  {z.imag}*I".replace("e+", "e").replace("e", "*^")

    rows = [", ".join(map(number, row)) for row in matrix.tolist()]
    return "(* A test matrix *)\n{{" + "},\n {".join(rows) + "}}\n"
