"""CF's status flags, which say by their meanings which values are bad."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sparsecov.errors import InputError
from sparsecov.io.tables.arrays import Arrays
from sparsecov.io.tables.raw import Quality, quoted

_BAD = re.compile(r"(?<!not_)(bad|fail|reject|invalid|missing|erroneous|wrong|do_?not_?use)")


def quality_of(arrays: Arrays, cells: pd.DataFrame, leading: str) -> Quality | None:
    """The status flag of CF 3.5 that belongs to the values, if its meanings tell good from bad."""
    namesakes = [name for name in arrays.variables if name.lower() == f"{leading.lower()}_qc"]
    for name in (*arrays.attribute(leading, "ancillary_variables").split(), *namesakes):
        words = arrays.attribute(name, "flag_meanings").split() if name in cells else []
        if not any(_BAD.search(word.lower()) for word in words):
            continue
        attrs = arrays.variables[name].attrs
        values, masks = (_flag_numbers(attrs.get(key)) for key in ("flag_values", "flag_masks"))
        values, masks = values or masks, masks or [-1] * len(words)
        if not len(words) == len(values) == len(masks):
            raise InputError(
                f"{arrays.name}: the flags of {quoted(name)} and their meanings differ in number; "
                "mend its attributes"
            )
        meanings = {}
        flags = pd.to_numeric(pd.Series(cells[name].unique()), errors="coerce").dropna()
        for flag in flags.astype(int):
            raised = (w for w, v, m in zip(words, values, masks, strict=True) if flag & m == v)
            meanings[flag] = " ".join(raised)
        usable = {flag for flag, meaning in meanings.items() if not _BAD.search(meaning.lower())}
        return Quality(name, usable, meanings, f"the flag {quoted(name)}")
    return None


def _flag_numbers(attribute: Any) -> list[int]:
    if isinstance(attribute, str):
        return [int(word) for word in re.findall(r"-?\d+", attribute)]
    return [] if attribute is None else [int(number) for number in np.ravel(attribute)]
