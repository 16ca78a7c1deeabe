"""The page. It has a process of its own, so that no browser can slow the IOC."""
