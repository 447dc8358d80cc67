"""The columns that Arrow's CSV parser gives, with as few passes over them as possible."""

from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.events.io.loaded import TEXT


def text_holds(table: Any, marks: bytes) -> bool:
    """Return whether any column of text or of labels has one of some bytes."""
    import pyarrow as pa

    for column in table.columns:
        is_labels = pa.types.is_dictionary(column.type)
        if not (is_labels or pa.types.is_large_string(column.type)):
            continue
        for chunk in column.chunks:
            text = bytes((chunk.dictionary if is_labels else chunk).buffers()[2] or b"")
            if any(mark in text for mark in marks):
                return True
    return False


def _categorical(column: Any) -> pd.Categorical:
    """Join the blocks of a column of labels, each of which has its own dictionary."""
    import pyarrow as pa

    blocks = column.chunks
    words = pa.concat_arrays([block.dictionary for block in blocks]).dictionary_encode()
    kind = np.min_scalar_type(-len(words.dictionary) - 2)
    places = words.indices.to_numpy().astype(kind)
    codes = np.empty(len(column), kind)
    rows = np.cumsum([0, *map(len, blocks)])
    entries = np.cumsum([0, *(len(block.dictionary) for block in blocks)])
    for k, block in enumerate(blocks):
        block_places = places[entries[k] : entries[k + 1]]
        block_places.take(block.indices.to_numpy(), out=codes[rows[k] : rows[k + 1]], mode="clip")
    return pd.Categorical.from_codes(codes, words.dictionary.to_pandas(), validate=False)


def parsed_frame(table: Any) -> pd.DataFrame:
    """Convert a table of text, labels and times."""
    import pyarrow as pa

    labels = [
        k
        for k, field in enumerate(table.schema)
        if pa.types.is_dictionary(field.type) and len(table)
    ]
    others = table.select([k for k in range(table.num_columns) if k not in labels])
    frame = others.to_pandas(types_mapper={pa.large_string(): TEXT}.get, split_blocks=True)
    for place in labels:
        frame.insert(place, table.column_names[place], _categorical(table[place]))
    return frame
