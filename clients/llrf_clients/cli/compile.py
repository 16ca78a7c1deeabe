"""`llrf-emu compile`."""


def compile_() -> None:
    """Compile the whole model into its cache, so that later starts take a second or two.

    The cache is the folder that LLRF_CACHE_DIR names, or else ~/.cache/llrf-emulator.
    """
    from llrf_tools.cache import fill

    print(f"The compiled model is in {fill()}")
