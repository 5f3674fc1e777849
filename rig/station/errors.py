"""Why the station turns a request down."""


class Refused(Exception):
    """The message is fit to show to whoever asked, and `status` is HTTP's."""

    def __init__(self, message: str, status: int = 422) -> None:
        super().__init__(message)
        self.status = status
