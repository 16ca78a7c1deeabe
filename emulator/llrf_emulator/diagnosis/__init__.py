"""Says why a controller does not hold the field.

`record` is what the station saw, and `response` what the controller does, fitted to a record or
to the experiment in `open_loop`. `causes` turns the two into the findings of a `report`.
"""

from llrf_emulator.diagnosis.report import Cause, Diagnosis, Finding

__all__ = ["Cause", "Diagnosis", "Finding"]
