"""The station's signal path in plain Python, one sample at a time: the place to learn the model.

Start with `signal_path.py`, which chains the parts. Each other file is one part, and opens with its
equation. The compiled kernel has files of the same names, and a test holds it to this model.

Time passes on three scales:

- A *sample* moves the amplifier, the electrical modes, the measurement and the control law.
- A *grid step*, of at most 2 µs, moves the mechanical modes. The detuning is held within it.
- A *tick*, of 32 grid steps, moves the tuner, the temperature, the pressure and the microphonics.

A *segment* is a run of samples with the same coefficients. It ends at a grid point, a timing
event or a change of a setting. Each part reads its settings in `prepare`, at a segment's start.
"""
