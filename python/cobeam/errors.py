"""Errors that a caller may want to tell from other bad input."""


class InfeasibleError(ValueError):
    """No answer was found that meets the constraints.

    `proven` is true if none exists, and false if the search stopped without finding one.
    """

    def __init__(self, message: str, proven: bool = False) -> None:
        super().__init__(message)
        self.proven = proven
