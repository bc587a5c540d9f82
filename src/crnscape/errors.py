"""The one exception that means "the input is at fault", and the one warning that means "distrust this"."""


class InputError(ValueError):
    """Bad input. The message names the file, the line and the cause, as far as they are known."""

    def __init__(self, cause: str, file: object = None, line: int | None = None) -> None:
        self.cause, self.file, self.line = cause, file, line
        place = ", ".join(([] if file is None else [str(file)]) + ([] if line is None else [f"line {line}"]))
        super().__init__(f"{place}: {cause}" if place else cause)


class CrnscapeWarning(UserWarning):
    """A result is returned, but part of it is in doubt."""
