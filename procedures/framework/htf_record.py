"""OpenHTF's own test record as JSON data, to be kept inside looprig's."""

import base64
import json
import logging
from collections.abc import Callable
from typing import Any

from procedures.framework.htf import htf

_INLINE_BYTES_MAX = 64_000  # a larger attachment is a file, since every certificate embeds its record
_LOG_LINES_MAX = 10_000


def as_data(test_record: Any, keep_file: Callable[[str, bytes], None]) -> dict[str, Any]:
    """What OpenHTF's JSON output holds, with its checkpoints, and without the framework's debug messages.

    A large attachment goes to `keep_file`, and has `stored_as` in place of its `data`.
    """
    data = htf.util.data.convert_to_base_types(test_record)
    data["checkpoints"] = htf.util.data.convert_to_base_types(test_record.checkpoints)
    logs = data["log_records"]
    logs = [each for each in logs if each["level"] >= logging.INFO or _is_from_a_phase(each)]
    data["log_records"] = logs[-_LOG_LINES_MAX:]
    # Whatever JSON cannot hold, such as bytes, is kept as its printed form.
    plain: dict[str, Any] = json.loads(json.dumps(data, default=repr, skipkeys=True), parse_constant=str)
    for number, (phase, original) in enumerate(zip(plain["phases"], test_record.phases, strict=False), 1):
        for name, attachment in original.attachments.items():
            entry = phase["attachments"][name] = {"mimetype": attachment.mimetype, "sha1": attachment.sha1}
            if attachment.size <= _INLINE_BYTES_MAX:
                entry["data"] = base64.standard_b64encode(attachment.data).decode("ascii")
            else:
                entry["stored_as"] = f"attachments/{number}/{name}"
                keep_file(entry["stored_as"], attachment.data)
    return plain


def _is_from_a_phase(log: dict[str, Any]) -> bool:
    return ".phase." in log["logger_name"] and log["source"] != "test_state.py"
