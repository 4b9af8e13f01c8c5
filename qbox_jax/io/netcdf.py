"""netCDF: its classic files, and the attributes that say what stored numbers mean."""

import functools
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.io

from ..base.errors import InputError
from .catalogue import Wanted
from .source import damage_in
from .sparse import Matrix, as_double
from .stored import Catalogue, typed

# What the library leaves in elements that were never written. Every value of a byte is valid.
_DEFAULT_FILL = {
    "i2": 1 - 2**15,
    "u2": 2**16 - 1,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
    **dict.fromkeys(("f4", "f8"), 15 * 2.0**119),
}


def read_classic_netcdf(content: bytes, wanted: Wanted) -> Matrix:
    """One variable of a netCDF-3 file."""
    with damage_in("the netCDF file"), scipy.io.netcdf_file(io.BytesIO(content)) as file:
        arrays: Catalogue = {}
        for name, variable in file.variables.items():
            data = variable.data
            if data.dtype.kind == "S":  # text is an array of single characters
                data = np.array(data.tobytes().rstrip(b"\0 "))
            read = functools.partial(unpacked, data, vars(variable), name, netcdf=True)
            arrays |= typed(name, data.shape, data.dtype, read)
        return wanted.read(arrays)


@np.errstate(all="ignore")  # what overflows is reported later, with its place
def unpacked(
    stored: np.ndarray, attributes: Mapping[str, Any], name: str, *, netcdf: bool
) -> np.ndarray:
    """The values that stored numbers stand for. A missing one is refused.

    ``netcdf`` says that the netCDF library wrote them, and so that its default fill values apply.
    """
    if stored.dtype.names:
        if "scale_factor" in attributes or "add_offset" in attributes:
            raise InputError(f"{name!r} has scale_factor or add_offset, undefined for records")
        return stored
    if stored.dtype.kind not in "iufc":
        return stored
    flag = np.asarray(attributes.get("_Unsigned", "")).astype(str).item()
    unsigned = stored.dtype.kind == "i" and flag.lower() == "true"
    values = stored.view(stored.dtype.str.replace("i", "u")) if unsigned else stored

    def numbers(attribute: str) -> np.ndarray:
        given = np.ravel(attributes.get(attribute, ()))
        if given.dtype.kind not in "iufc":
            raise InputError(f"the {attribute} of {name!r} is not a number")
        return given

    def as_stored(attribute: str) -> np.ndarray:
        given = numbers(attribute)
        same_kind = given.dtype.kind == stored.dtype.kind
        return (
            given.astype(values.dtype)
            if same_kind and (unsigned or "f" in given.dtype.str)
            else given
        )

    scale, offset = numbers("scale_factor"), numbers("add_offset")
    marks = [*as_stored("_FillValue"), *as_stored("missing_value")]
    if netcdf and not unsigned and "_FillValue" not in attributes:
        marks += filter(None, [_DEFAULT_FILL.get(stored.dtype.str[1:])])
    limits = as_stored("valid_range")
    # Writers choose a fill value of zero so that they need not write the zeros.
    tests: list[tuple[np.ufunc, Any]]
    tests = [(np.equal, mark) for mark in marks if mark or offset.any()]
    tests += [(np.less, low) for low in (*limits[:1], *as_stored("valid_min"))]
    tests += [(np.greater, high) for high in (*limits[1:], *as_stored("valid_max"))]
    for test, number in tests:
        if (missing := test(values, number)).any():
            index = ", ".join(str(axis + 1) for axis in np.argwhere(missing)[0])
            raise InputError(
                f"element ({index}) of {name!r} (counting from 1) is missing: it holds a fill "
                "value, or lies outside the valid range"
            )
    if scale.size:
        values = as_double(values) * scale.item()
    return as_double(values) + offset.item() if offset.size else values
