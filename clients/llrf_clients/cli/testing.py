def check() -> None:
    pass


def replay() -> None:
    pass


def sweep() -> None:
    pass
