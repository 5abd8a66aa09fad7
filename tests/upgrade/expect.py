"""Assertions that name what was compared."""


def expect_equal(what: str, actual: object, expected: object) -> None:
    if actual != expected:
        raise AssertionError(f"{what}: expected {expected!r}, and got {actual!r}")


def expect_between(what: str, actual: int, least: int, most: int) -> None:
    if not least <= actual <= most:
        expected = least if least == most else f"{least} to {most}"
        raise AssertionError(f"{what}: expected {expected}, and got {actual}")
