"""The one error and the one warning that users catch or filter."""


class FrankenError(ValueError):
    """The base of every error that a user's input can cause."""


class FrankenWarning(UserWarning):
    """The result stands, but something about it deserves a look before it is published."""
