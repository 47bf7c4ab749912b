"""Reading an offline W&B run back from its transaction log."""

import json
import struct

from wandb.proto.wandb_internal_pb2 import Record

_BLOCK, _HEADER = 32768, 7
_ENDS_A_RECORD = (1, 4)


def read_records(folder):
    """The log is in LevelDB's format: blocks of chunks, each with a checksum, length and type."""
    (file,) = (folder / "wandb").glob("offline-run-*/*.wandb")
    content, place, pending, records = file.read_bytes(), _HEADER, b"", []
    while place + _HEADER <= len(content):
        if _BLOCK - place % _BLOCK < _HEADER:
            place += _BLOCK - place % _BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", content, place)
        pending += content[place + _HEADER : place + _HEADER + length]
        place += _HEADER + length
        if kind in _ENDS_A_RECORD:
            records.append(Record.FromString(pending))
            pending = b""
    return records


def of_kind(records, kind):
    return [getattr(record, kind) for record in records if record.HasField(kind)]


def values(items):
    return {(item.key or ".".join(item.nested_key)): json.loads(item.value_json) for item in items}
