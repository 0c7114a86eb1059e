"""Columns of ``participants.tsv``."""

import re
from collections.abc import Sequence

import pandas as pd

from ..._core.labels import warn_of_similar_names
from .._design.trials import typed
from .._images.names import unpadded
from .._tables.cells import is_missing, is_number
from .._tables.labelled import plain
from .._tables.layout import table_with_column
from .._tables.table import key
from .._tables.text import PathLike, read_lines


def read_participants(
    path: PathLike, labels: Sequence[str], columns: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each of the subjects' `labels`, with numbers or text, and NaN for n/a."""
    table = table_with_column(read_lines(path), lambda name: key(name) == "participantid")
    if table is None:
        raise ValueError(f"{path} needs a header with participant_id and {', '.join(columns)}.")
    given = table.texts(table.find("participant_id"))
    listed = [unpadded(plain(re.sub("^[Ss]ub-", "", x))) for x in given]
    for label in labels:
        if (count := listed.count(unpadded(label))) != 1:
            raise ValueError(f"{path} has {count} rows for sub-{label}, and needs one.")
    own, values = table.take_rows(pd.Index([listed.index(unpadded(x)) for x in labels])), {}
    for name in columns:
        texts = own.texts(column := own.find(name))
        known = [text for text in texts if not is_missing(text)]
        if 2 * sum(map(is_number, known)) > len(known):  # A typing error must not make groups.
            values[name] = own.numbers([column])[:, 0]
        else:
            warn_of_similar_names(known)
            values[name] = typed(pd.Series(texts))
    return pd.DataFrame(values)
