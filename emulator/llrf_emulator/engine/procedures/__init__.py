"""Commissioning procedures and slow loops.

They see measured signals only, and act by changing live settings at known samples. So they give
the same bits in lockstep, and a recording replays without them.
"""
