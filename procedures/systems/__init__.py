"""The built-in systems. Each has the same skeleton, and a file's name means the same in all of them.

- `__init__.py`: the `SYSTEM`, and which steps a plan's settings call for.
- `settings.py`: the keys of the system's table in a plan.
- `preflight.py`: all that is decided before a run: the bench's requirements, omissions and the forecast.
- `steps/`: one `Step` to a module, beside its `MeasurementSpec`s. A shared base class is in `__init__.py`.
- `decoding.py`: the reference decoder's reading of one capture.
- `plots.py` and `plan.toml`: the certificate's charts, and the default plan.

Where needed, `dut_outputs.py` compares the DUT's own outputs with the decoder, and `stimulus.py` builds the
generator's waveforms. The shared toolkit is `procedures.metrology`, with `track` and `plotting` in
`procedures.framework`.
"""
