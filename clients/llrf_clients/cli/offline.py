def simulate() -> None:
    pass


def design() -> None:
    pass
