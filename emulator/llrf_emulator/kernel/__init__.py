"""The compiled model: one part of the station a file, and the loop that chains them.

Time is cut on a grid of absolute sample indices, so the bits never depend on the caller's blocks:

- A *segment* runs from one grid point (at most 2 µs apart), timing event or change of a setting to
  the next. Mechanics, gates and coefficients are constant within it.
- A *tile* is eight samples of a segment, held in the lanes of one vector.
- A *span* is up to four tiles of a segment, which a filter sums before it moves its state.
- A *run* is the part of a segment that passes through all the stages at once. It is no longer than
  the loop delay. A run that ends inside a tile leaves that tile to be computed again, and since no
  lane depends on a later one, the second time gives the same bits.
- A *tick* is every 32nd grid point. Tuner, temperature, pressure and microphonics move on it.
"""
