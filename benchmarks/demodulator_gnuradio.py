"""GNU Radio's side of demodulator.py, run by whichever Python has GNU Radio.

Reads a JSON job on standard input, and prints the CPU seconds for a sample and each tone's amplitude.
"""

import json
import sys
import time

import numpy as np
from gnuradio import blocks, filter, gr


def run(job, samples, count, make_filter, make_sink):
    """CPU seconds in all threads to take `count` samples through each tone's filter, and the sinks."""
    graph = gr.top_block()
    source, head = blocks.vector_source_f(samples, True), blocks.head(gr.sizeof_float, count)
    if job["buffer_samples"]:
        source.set_min_output_buffer(job["buffer_samples"])
        head.set_min_output_buffer(job["buffer_samples"])
    graph.connect(source, head)
    chains = [[*make_filter(tone_hz), make_sink()] for tone_hz in job["tones_hz"]]
    for chain in chains:
        graph.connect(head, *chain)
    start = time.process_time()
    graph.run()
    return time.process_time() - start, [chain[-1] for chain in chains]


def main():
    job = json.load(sys.stdin)
    samples, count = np.load(job["samples"]).tolist(), job["count"]

    def xlating(tone_hz):
        return [filter.freq_xlating_fir_filter_fcf(job["decimation"], job["taps"], tone_hz, job["rate_hz"])]

    def fastest(make_filter, item_size):
        return min(
            run(job, samples, count, make_filter, lambda: blocks.null_sink(item_size))[0] for _ in range(3)
        )

    seconds = fastest(xlating, gr.sizeof_gr_complex) - fastest(lambda tone_hz: [], gr.sizeof_float)
    _, sinks = run(job, samples, len(samples), xlating, blocks.vector_sink_c)
    phasors = [np.mean(sink.data()[20:]) for sink in sinks]
    result = {"version": gr.version(), "seconds": seconds / count, "amplitudes": np.abs(phasors).tolist()}
    print(json.dumps(result))


if __name__ == "__main__":
    main()
