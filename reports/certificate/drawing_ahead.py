"""Drawing a run's plots in a second process while the run goes on, so that its certificate need not wait for them.

A thread would hold Python's lock against the acquisition. This only saves time: a plot that is not ready, for
whatever reason, is drawn when the certificate needs it.
"""

import json
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from pydantic import TypeAdapter

from reports.languages import translate
from reports.phrasebook import reworded
from reports.record import ReportItem, Section, Table

_POLL_S, _FINISH_S = 0.2, 10.0
_ready: dict[str, str] = {}  # the latest run's pictures, each by the JSON of the item that it shows


def translated(item: ReportItem, language: str) -> ReportItem:
    return item if language == "en" else reworded(item, lambda text, _: translate(text, language))


def svg(item: ReportItem) -> str:
    if (picture := _ready.pop(item.model_dump_json(), None)) is not None:
        return picture
    from reports.certificate import plots

    return plots.svg(item)


@contextmanager
def drawing_ahead(sections: Callable[[], Sequence[Section]], language: str = "en") -> Iterator[None]:
    """While the block runs, draw each plot that appears in `sections()`. Leaving it waits for the last ones."""
    _ready.clear()
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    try:
        worker = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    except OSError:
        yield
        return
    ended = threading.Event()
    feeder = threading.Thread(
        target=_feed, args=(worker, sections, ended, language), name="plots", daemon=True
    )
    feeder.start()
    try:
        yield
        ended.set()
        feeder.join(_FINISH_S)
    finally:
        ended.set()
        worker.kill()


def _feed(
    worker: subprocess.Popen[bytes],
    sections: Callable[[], Sequence[Section]],
    ended: threading.Event,
    language: str,
) -> None:
    seen: dict[int, ReportItem] = {}  # at the last look, by id: most need not be turned into JSON again
    with suppress(OSError, ValueError), worker:
        assert worker.stdin is not None and worker.stdout is not None
        last = False
        while not last:
            last = ended.wait(_POLL_S)
            items = [
                item for section in sections() for item in section.exhibits if not isinstance(item, Table)
            ]
            texts = [translated(item, language).model_dump_json() for item in items if id(item) not in seen]
            seen = {id(item): item for item in items}
            for text in texts:
                if text not in _ready:
                    worker.stdin.write(text.encode() + b"\n")
                    worker.stdin.flush()
                    _ready[text] = json.loads(worker.stdout.readline())
        worker.kill()  # which is quicker than its own exit


if __name__ == "__main__":
    from reports.certificate import plots

    reader: TypeAdapter[ReportItem] = TypeAdapter(ReportItem)
    for line in sys.stdin.buffer:
        print(json.dumps(plots.svg(reader.validate_json(line))), flush=True)
