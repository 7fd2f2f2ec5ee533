"""Arrow's columns as NumPy arrays, with as little copying as can be."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from enterprise_franken.readers._packed import CodedText, Flag


def column_values(column: pa.ChunkedArray) -> Flag:
    """Text comes coded. Numbers may be a view, which keeps Arrow's memory in use."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return _coded(column.fill_null("") if column.null_count else column)
    if pa.types.is_float64(column.type) and not column.null_count:
        return _view(_whole(column), np.float64)
    return column.to_numpy()


def _coded(column: pa.ChunkedArray) -> CodedText:
    encoded = _whole(column).dictionary_encode()
    words = encoded.dictionary
    codes = _view(encoded.indices, np.int32).astype(np.min_scalar_type(len(words)))
    if not pc.all(pc.string_is_ascii(words)).as_py():
        return CodedText(codes, np.array(words.to_pylist(), dtype=str))
    # Some flags differ for every TOA. Padded to one width, Arrow's bytes are a NumPy array as they stand.
    width = max(pc.max(pc.binary_length(words)).as_py(), 1)
    padded = pc.ascii_rpad(words, width=width, padding="\0")
    return CodedText(codes, np.frombuffer(padded.buffers()[2], f"S{width}", len(words)).copy())


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _view(array: pa.Array, dtype: type) -> np.ndarray:
    """Arrow's own `to_numpy` imports pandas, which takes half a second."""
    return np.frombuffer(array.buffers()[1] or b"", dtype, array.offset + len(array))[array.offset :]
