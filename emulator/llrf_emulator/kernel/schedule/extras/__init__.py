"""Physics that most stations do without. It is compiled on its own, when a station first needs it.

The main loop calls it by address at three points, and otherwise pays one test for each:

- `slow.at_segment` at the start of each segment, for the ring's beam and for all that acts on the
  grid: field emission, multipacting, the modules' mechanics and the user's effects.
- `fast.after_amplifier` in each run, for phase noise.
- `fast.after_cavities` in each run, for the pick-up, the reference and what the controller does
  with them.
"""
