"""GNU Radio's side of demodulator.py, run by whichever Python has GNU Radio.

Reads a JSON job on standard input, and prints the CPU seconds for a sample and each tone's amplitude.
"""

import json
import sys
import time

import numpy as np
from gnuradio import blocks, filter, gr

RUNS = 5
TIMED_SAMPLES = 20_000_000


def run(job, source, count, make_sink):
    """Filter `count` samples for each tone: CPU seconds in the filters, in the whole graph, and the sinks."""
    graph, head = gr.top_block(), blocks.head(gr.sizeof_float, count)
    graph.connect(source, head)
    filters = [
        filter.freq_xlating_fir_filter_fcf(job["decimation"], job["taps"], tone_hz, job["rate_hz"])
        for tone_hz in job["tones_hz"]
    ]
    sinks = [make_sink() for _ in filters]
    for block, sink in zip(filters, sinks, strict=True):
        graph.connect(head, block, sink)
    start = time.process_time()
    graph.run()
    graph_s = time.process_time() - start
    # GNU Radio's own counters leave out the source and the scheduler. Subtracting the time of a graph without
    # filters does not work: the difference is smaller than the scheduler's scatter.
    return sum(block.pc_work_time_total() for block in filters) / gr.high_res_timer_tps(), graph_s, sinks


def main():
    job = json.load(sys.stdin)
    # Zeros are the cheapest source, and take as long to filter as a signal.
    timed = [
        run(
            job,
            blocks.null_source(gr.sizeof_float),
            TIMED_SAMPLES,
            lambda: blocks.null_sink(gr.sizeof_gr_complex),
        )
        for _ in range(RUNS)
    ]
    filters_s, graph_s, _ = zip(*timed, strict=True)
    if min(filters_s) <= 0:
        sys.exit("this GNU Radio was built without performance counters")
    samples = np.load(job["samples"])
    *_, sinks = run(job, blocks.vector_source_f(samples.tolist()), len(samples), blocks.vector_sink_c)
    result = {
        "version": gr.version(),
        "filters_s": min(filters_s) / TIMED_SAMPLES,
        "graph_s": min(graph_s) / TIMED_SAMPLES,
        "amplitudes": [float(abs(np.mean(sink.data()[20:]))) for sink in sinks],
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
